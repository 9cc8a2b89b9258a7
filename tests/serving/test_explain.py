"""`Ranker.explain` says what `sprank explain` says."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings

from sprank import InputError, Ranker
from tests.serving.support import CASES, case
from tests.serving.test_changes import change

pytestmark = pytest.mark.slow

NETWORK = Path(__file__).parents[2] / "data" / "network"


def test_it_equals_the_commands_json(sprank):
    model, seeds = NETWORK / "planted.json", pd.read_csv(NETWORK / "seeds.csv")
    ranker, (query, rows) = Ranker(model, NETWORK), next(iter(seeds.groupby("query")))
    node, _ = ranker.top(rows)[-1]
    printed = sprank("explain", NETWORK, model, "--query", query, "--node", node, "--json").out
    found = ranker.explain(rows, node)
    assert found["paths"]
    assert json.dumps({"query": query, **found}, indent=2) + "\n" == printed


@settings(max_examples=25)
@given(**CASES)
def test_it_equals_the_command_on_the_changed_tables(seed, kind, hops):
    (tables, model), rng = case(seed, kind, hops, queries=2), np.random.default_rng(seed)
    ranker = Ranker(model, tables)
    for how in "remove", "add":
        change(ranker, tables, how, rng)
    ids = tables["nodes"]["node"]
    for query, rows in tables["seeds"].groupby("query"):
        for node in [*ids[ids.isin(rows["node"])][:1], rng.choice(ids)]:
            if ids.isin(rows["node"]).any():
                expected = model.explain(tables, query=query, node=node, top=2)
                assert {"query": query, **ranker.explain(rows, node, top=2)} == expected


@pytest.mark.parametrize("tolerance", [None, 0.1])
def test_scores_and_ranks_are_those_of_top_on_any_thread(tolerance):
    tables, model = case(3, "stay", queries=1)
    ranker, seeds = Ranker(model, tables, tolerance=tolerance), tables["seeds"]
    ids, scores = zip(*ranker.top(seeds, 6), strict=True)
    with ThreadPoolExecutor(3) as threads:
        found = list(threads.map(lambda id: ranker.explain(seeds, id), ids))
    assert [(own["rank"], own["score"]) for own in found] == list(enumerate(scores, 1))


def test_seeds_may_be_ids_and_need_no_edge_without_a_nodes_table():
    ranker = Ranker("pagerank", {"edges": {"source": [1], "target": [2]}})
    assert ranker.explain([1, 9], 2)["paths"][0]["nodes"] == ["1", "2"]
    assert ranker.explain([1, 9], 9)["restart"]["probability"] == 0.5


@pytest.mark.parametrize(
    ("seeds", "node", "top", "message"),
    [
        (["a"], "z", 3, "The network has no node 'z'"),
        (["a"], "\ud800", 3, "The network has no node"),
        (["a"], ["b"], 3, "node has the list .* cannot be an id"),
        (["a"], "b", 0, "top must be a whole number from 1"),
        ("a", "b", 3, "seeds must be a list of ids"),
        (["a", "a"], "b", 3, "seeds has the node 'a' twice"),
        (["z"], "b", 3, "The query has no seed in the graph"),
        ([], "b", 3, "The query has no seed in the graph"),
    ],
)
def test_bad_input_is_refused(seeds, node, top, message):
    tables = {"nodes": {"node": ["a", "b"]}, "edges": {"source": ["a"], "target": ["b"]}}
    with pytest.raises(InputError, match=message):
        Ranker("pagerank", tables).explain(seeds, node, top=top)


def test_it_needs_a_network():
    with pytest.raises(InputError, match="has no network"):
        Ranker("pagerank").explain(["a"], "a")
