"""`Ranker.top` answers as `rank` does, bit for bit."""

import copy
import pickle
import shutil
from pathlib import Path

import igraph
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sprank import Ranker, SupervisedPageRank
from sprank.model import Model
from tests.serving.support import CASES, KINDS, asked, case, estimator, predicted

pytestmark = pytest.mark.slow

SAMPLE = Path(__file__).parents[1] / "formats/2/network"


@settings(max_examples=25)
@given(**CASES, k=st.sampled_from([1, 3, 10**12]), nodes=st.sampled_from([7, 40, 300]))
def test_it_equals_predict(seed, kind, hops, k, nodes):
    tables, model = case(seed, kind, hops, nodes=nodes)
    assert asked(Ranker(model, tables), tables["seeds"], k) == predicted(model, tables, k)


def test_a_trained_preset_and_a_folder_equal_the_command(sprank, tmp_path):
    model, data = SAMPLE / "ended.json", shutil.copytree(SAMPLE / "data", tmp_path / "data")
    sprank("rank", data, model, "--top", 5, "--out", tmp_path / "top.parquet")
    expected = pd.read_parquet(tmp_path / "top.parquet")[["query", "node", "score"]]
    seeds = pd.read_parquet(data / "seeds.parquet")
    (data / "seeds.parquet").unlink()
    found = asked(Ranker(model, data), seeds, 5)
    rows = [(query, *row) for query in sorted(found) for row in found[query]]
    assert rows == list(expected.itertuples(index=False, name=None))


def test_pagerank_equals_igraphs_with_integer_ids():
    ends = np.random.default_rng(0).integers(0, 50, (2, 400))
    ranker = Ranker("pagerank", {"edges": {"source": ends[0], "target": ends[1]}})
    expected = igraph.Graph(50, ends.T, directed=True).personalized_pagerank(reset_vertices=[3, 9])
    for seeds in [3, 9], np.array([9, 3]), {"3", 9.0}, pd.Series([3, 9]), pa.array([3, 9]):
        found = dict(ranker.top(seeds, 50))
        assert [found[str(node)] for node in range(50)] == pytest.approx(expected, abs=1e-6)


def test_ties_are_broken_as_predict_breaks_them():
    edges = pd.DataFrame({"source": "hub", "target": [f"leaf{i}" for i in range(30)]})
    tables = {"edges": edges, "seeds": pd.DataFrame({"query": ["q"], "node": "hub"})}
    found = Ranker("pagerank", tables).top(["hub"], 3)
    assert [node for node, _ in found] == ["hub", "leaf9", "leaf8"]
    assert found == predicted(estimator(Model()), tables, 3)["q"]


def test_exclude_takes_nodes_out_of_the_answer_and_not_out_of_the_walk():
    tables, model = case(1, "stay", degree=6)
    ranker, seeds = Ranker(model, tables), tables["seeds"].query("query == 'q0'")
    whole = ranker.top(seeds, 8)
    barred = [whole[0][0], whole[2][0], "no such node"]
    assert ranker.top(seeds, 6, exclude=barred) == [whole[1], *whole[3:]]
    assert ranker.top(seeds, 8) == whole


@pytest.mark.filterwarnings("ignore:seeds. none is an end")
@pytest.mark.parametrize("lists_nodes", [True, False])
def test_seeds_that_the_graph_lacks(lists_nodes):
    """They are dropped before the transforms, or without a nodes table they are lone nodes."""
    tables, _ = case(2, "linear")
    rules = {"r": {"feature": "s0", "kind": "rank"}}
    model = estimator(Model(link="exp", weights={"restart": {"r": 1}}, transforms={"node": rules}))
    more = pd.DataFrame({"query": ["q0", "lost"], "node": "new", "s0": 9.0, "candidate": True})
    tables["seeds"] = pd.concat([tables["seeds"], more])
    if not lists_nodes:
        del tables["nodes"]
    found = asked(Ranker(model, tables), tables["seeds"])
    assert found == predicted(model, tables)
    assert found["lost"] == ([] if lists_nodes else [("new", 1.0)])


def test_no_seeds_give_no_answer():
    tables, model = case(0, "transforms")
    assert Ranker(model, tables).top([]) == []


@pytest.mark.parametrize("kind", ["transforms", "gaps"])
@pytest.mark.parametrize(
    "form",
    [
        lambda rows: rows.to_dict("list"),
        lambda rows: rows[::-1].rename(columns={"node": "Doc ID", "s0": "S0"}).assign(text="x"),
        pd.DataFrame.convert_dtypes,
        pa.table,
        pl.from_pandas,
    ],
)
def test_seeds_in_any_form(kind, form):
    tables, model = case(3, kind, queries=8)
    ranker = Ranker(model, tables)
    found = {query: ranker.top(form(rows)) for query, rows in tables["seeds"].groupby("query")}
    assert found == predicted(model, tables, 10)


def test_an_estimators_columns_and_tolerance_apply():
    tables, _ = case(4, "linear", degree=5)
    names = {"node": "thing", "source": "left"}
    tables = {name: rows.rename(columns=names) for name, rows in tables.items()}
    model = SupervisedPageRank.load("pagerank").set_params(columns=names, tolerance=0.01)
    loose = asked(Ranker(model, tables), tables["seeds"])
    assert loose == predicted(model, tables)
    assert loose != asked(Ranker(model, tables, tolerance=1e-9), tables["seeds"])


def test_an_answer_does_not_depend_on_the_requests_before():
    tables, model = case(5, "stay", nodes=200)
    ranker = Ranker(model, tables)
    ranker.top(tables["nodes"][["node"]].assign(s0=50.0))
    ranker.scores({"f0": [1, 2], "f1": [3, 4], "s0": [0, 1]}, ([], []))
    assert asked(ranker, tables["seeds"]) == predicted(model, tables)


@pytest.mark.parametrize("kind", KINDS)
def test_a_copy_has_the_changes_so_far_and_then_goes_its_own_way(kind):
    tables, model = case(6, kind)
    ranker, seeds = Ranker(model, tables), tables["seeds"]
    ranker.remove(nodes=seeds["node"][:1])
    expected = asked(ranker, seeds)
    for twin in pickle.loads(pickle.dumps(ranker)), copy.copy(ranker), copy.deepcopy(ranker):
        assert asked(twin, seeds) == expected
        twin.remove(nodes=seeds["node"][1:2])
        assert asked(twin, seeds) != expected == asked(ranker, seeds)
