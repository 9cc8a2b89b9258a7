"""The kernels check no index, so whatever a request brings is checked before them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from sprank import InputError, Ranker, SupervisedPageRank
from sprank.model import Model
from tests.networks import written_out
from tests.serving.support import asked, case, estimator, predicted

pytestmark = pytest.mark.slow

TABLES, MODEL = case(0, "stay")
ROWS = {"node": ["n1", "n2"], "s0": [1, 2]}
GRAPH = {
    "features": {"f0": [1, 2, 3], "f1": [0, 0, 1], "s0": [1, 0, 0]},
    "edges": ([0, 1], [1, 2]),
    "edge_features": {"e0": [1, 2]},
}


@pytest.fixture(scope="module")
def ranker():
    ranker = Ranker(MODEL, TABLES)
    yield ranker
    assert asked(ranker, TABLES["seeds"]) == predicted(MODEL, TABLES)


@pytest.mark.parametrize(
    ("seeds", "options", "message"),
    [
        ("n1", {}, "seeds must be a list of ids, not a str"),
        (None, {}, "seeds must be a list of ids"),
        (np.array("n1"), {}, "seeds must be a list of ids"),
        (["n1"], {}, r"seeds lacks columns that the model uses: \['s0'\]"),
        ({"s0": [1]}, {}, "one column 'node'"),
        *[(ROWS | {"node": ["n1", id]}, {}, "cannot be an id") for id in (None, "", 1.5, True, [])],
        (ROWS | {"node": ["n1", "n1"]}, {}, "'n1' twice"),
        (ROWS | {"s0": [1]}, {}, "'s0' must have one value for each of 2 rows"),
        (ROWS | {"s0": [[1], [2]]}, {}, "'s0' must have one value"),
        (ROWS | {"s0": [1, "high"]}, {}, "'s0' cannot be read as numbers"),
        (ROWS | {"s0": np.array([1, 1j])}, {}, "'s0' cannot be read as numbers"),
        (ROWS | {"s0": np.array([1, 2], "M8[D]")}, {}, "'s0' cannot be read as numbers"),
        *[(ROWS | {"s0": [1, x]}, {}, "infinite value in row 1") for x in (None, np.nan, np.inf)],
        (ROWS | {"S0": [1, 2]}, {}, "columns of the same name"),
        (ROWS | {"f0": [1, 2]}, {}, "Both nodes and seeds have the feature 'f0'"),
        (ROWS | {"query": ["a", "b"]}, {}, "several queries"),
        (ROWS | {"candidate": [1, 2]}, {}, "true or false"),
        (ROWS | {"candidate": [True, pd.NA]}, {}, "true or false"),
        (ROWS | {"candidate": [True]}, {}, "one value for each of 2 rows"),
        *[(ROWS, {"k": k}, "k must be a whole number") for k in (0, -1, 2.5, None, True, "3")],
        ([{"node": "n1", "s0": 1}], {}, "has the dict .* which cannot be an id"),
        (ROWS | {"query": [["a"], ["a", "b"]]}, {}, "several queries"),
        (pl.LazyFrame(ROWS), {}, "A LazyFrame is lazy"),
        (ROWS | {"seed": [1, 0], "candidate": [1, 0]}, {}, "bars nodes that are no seeds"),
        (ROWS | {"seed": [1, 0], "s0": [1, 2, 3]}, {}, "one value for each row"),
        (ROWS, {"exclude": "n3"}, "exclude must be a list of ids"),
    ],
)
def test_top(ranker, seeds, options, message):
    with pytest.raises(InputError, match=message):
        ranker.top(seeds, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"features": np.ones((3, 3))}, "features must be columns by name"),
        ({"features": {}}, "cannot be counted"),
        ({"features": pl.LazyFrame(GRAPH["features"])}, "A LazyFrame is lazy"),
        ({"features": {"f0": [1, 2, 3]}}, r"features lacks .*\['f1', 's0'\]"),
        ({"features": GRAPH["features"] | {"f1": [1]}}, "one value for each of 3 rows"),
        ({"features": GRAPH["features"] | {"f1": [1, np.nan, 1]}}, "'f1' has a missing"),
        ({"features": dict.fromkeys(GRAPH["features"], ())}, "no seed"),
        ({"edges": [(0, 1), (1, 2), (2, 0)]}, "must be a pair"),
        ({"edges": None}, "must be a pair"),
        ({"edges": ([0, 1], [1, 3])}, "row 3, but the rows are 0 to 2"),
        ({"edges": ([-1, 1], [1, 2])}, "row -1"),
        ({"edges": ([0, 1], [1, 2**32])}, "row 4294967296"),
        ({"edges": ([0, 1], [1.0, 2.0])}, "must be row numbers"),
        ({"edges": ([0, 1], [1])}, "one value for each of 2 rows"),
        ({"edge_features": None}, r"edge_features lacks .*\['e0'\]"),
        ({"edge_features": {"e0": [1, 2, 3]}}, "one value for each of 2 rows"),
        ({"seeds": [0, 2]}, "one value for each of 3 rows"),
        ({"seeds": [0, 1, 2]}, "true or false"),
        ({"seeds": [False] * 3}, "no seed"),
    ],
)
def test_scores(ranker, change, message):
    with pytest.raises(InputError, match=message):
        ranker.scores(**GRAPH | change)


@pytest.mark.parametrize(
    ("model", "network", "options", "message"),
    [
        ({"weights": {}}, None, {}, "a path or a fitted estimator, not a dict"),
        (SupervisedPageRank(), None, {}, "not fitted"),
        ("no/such/run", None, {}, "There is no model"),
        (MODEL, "no/such/folder", {}, "no/such/folder"),
        (MODEL, TABLES["edges"], {}, "a folder, or a mapping"),
        (MODEL, {"links": TABLES["edges"]}, {}, "a folder, or a mapping"),
        (MODEL, {"nodes": TABLES["nodes"]}, {}, "no edges table"),
        (MODEL, TABLES | {"nodes": TABLES["nodes"][:5]}, {}, "not among the nodes"),
        (MODEL, TABLES | {"edges": TABLES["edges"].drop(columns="e0")}, {}, "lacks columns.*e0"),
        (MODEL, TABLES | {"nodes": TABLES["nodes"].assign(f0="text")}, {}, "f0"),
        (
            MODEL,
            written_out(TABLES | {"labels": TABLES["seeds"][["query", "node"]]}),
            {},
            "use scores",
        ),
        *[(MODEL, None, {"tolerance": t}, "tolerance must") for t in (0, 1, np.nan, "1e-3")],
        (MODEL, None, {"columns": {"nod": "x"}}, "no role 'nod'"),
        (MODEL, None, {"decimal": ";"}, "decimal mark"),
    ],
)
def test_making_one(model, network, options, message):
    with pytest.raises(InputError, match=message):
        Ranker(model, network, **options)


def odd_forms(table):
    """Of one row, or with one odd cell."""
    huge = "x" * 100_000
    yield from ([table | {"text": huge}], pl.LazyFrame(table), huge, {huge: [1], "\ud800": [1]})
    for cell in (huge, "\ud800", [[1], [1, 2]], {"a": huge}, huge.encode(), None):
        yield [cell]
        yield from (table | {name: own} for name in table for own in (cell, [cell]))


@pytest.mark.filterwarnings("error", "ignore:seeds. none is an end")
@pytest.mark.parametrize("kind", ["gaps", "pagerank"])
def test_any_request_gets_an_answer_or_a_short_error(kind):
    tables, model = case(0, kind)
    nodes, edges, seeds = (rows[:1].to_dict("list") for rows in tables.values())
    ranker, loop = Ranker(model, tables if kind == "gaps" else {"edges": edges}), ([0], [0])
    calls = [
        (seeds, ranker.top),
        (seeds, lambda given: ranker.top(seeds, exclude=given)),
        (nodes | seeds, lambda given: ranker.scores(given, loop, edge_features=edges)),
        (edges, lambda given: ranker.scores(nodes | seeds, loop, edge_features=given)),
        (nodes, lambda given: ranker.add(nodes=given)),
        (edges, lambda given: ranker.add(edges=given)),
        (nodes, lambda given: ranker.remove(nodes=given)),
        (edges, lambda given: ranker.remove(edges=given)),
    ]
    for table, call in calls:
        messages = []
        for given in odd_forms(table):
            try:
                call(given)
            except InputError as error:
                messages.append(str(error).encode())
        assert 0 < max(map(len, messages)) < 5000


def test_without_a_network():
    ranker = Ranker("pagerank")
    for call in (lambda: ranker.top(["a"]), ranker.add, ranker.remove):
        with pytest.raises(InputError, match="has no network"):
            call()


@pytest.mark.filterwarnings("ignore:The scores of .* may miss their tolerance")
@pytest.mark.parametrize("hops", [(), (1, 1, 1)])
@pytest.mark.parametrize("link", ["linear", "exp"])
def test_an_overflow_is_an_error_that_leaves_no_trace(link, hops):
    weights = {block: {"s0": 1e10} for block in ("restart", "source", "target", "stay", "pass")}
    model = estimator(Model(link=link, weights=weights, hops=hops))
    ranker = Ranker(model, TABLES)
    with pytest.raises(InputError, match="overflow"):
        ranker.top({"node": TABLES["nodes"]["node"], "s0": np.full(40, 1e308)})
    with pytest.raises(InputError, match="overflow"):
        ranker.scores({"s0": [1e308] * 3}, GRAPH["edges"])
    assert asked(ranker, TABLES["seeds"]) == predicted(model, TABLES)
    small = {"s0": [1e-10] * 3}, GRAPH["edges"]
    assert np.array_equal(ranker.scores(*small), Ranker(model).scores(*small))


@pytest.mark.slow
def test_an_integer_too_long_for_text():
    ranker, huge = Ranker("pagerank", {"edges": {"source": [1], "target": [2]}}), 10**5000
    for call in (
        lambda: ranker.top([huge]),
        lambda: ranker.top([[huge]]),
        lambda: ranker.top({"node": [1], "query": [huge]}),
        lambda: ranker.top([1], allow=[huge]),
        lambda: ranker.top([1], exclude=[huge]),
        lambda: ranker.explain([1], huge),
        lambda: ranker.remove(nodes=[huge]),
    ):
        with pytest.raises(InputError, match="too many digits"):
            call()
    with pytest.raises(InputError):
        ranker.add(edges={"source": [huge], "target": [1]})
