"""The kernels check no index, so whatever a request brings is checked before them."""

import numpy as np
import pandas as pd
import pytest

from sprank import InputError, Ranker, SupervisedPageRank
from sprank.model import Model
from tests.networks import written_out
from tests.serving.support import asked, case, estimator, predicted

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
