"""`Ranker.scores`, against `predict` and a dense solve."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sprank import Ranker, SupervisedPageRank
from tests.data import dense_scores, random_model, random_tables
from tests.networks import written_out
from tests.serving.support import CASES, case, estimator

pytestmark = pytest.mark.slow


def scored(ranker, tables):
    """In the order of the nodes table."""
    pieces = []
    for query, rows in tables["nodes"].groupby("query"):
        edges, ids = tables["edges"][tables["edges"]["query"] == query], pd.Index(rows["node"])
        ends = ids.get_indexer(edges["source"]), ids.get_indexer(edges["target"])
        scores = ranker.scores(rows, ends, edge_features=edges, seeds=rows["seed"])
        pieces.append(pd.Series(scores, rows.index))
    return pd.concat(pieces).sort_index()


def worst_l1(found, expected, tables):
    return (found - expected).abs().groupby(tables["nodes"]["query"]).sum().max()


def predicted(model, tables):
    return tables["nodes"].merge(model.predict(tables).to_pandas(), how="left")["score"]


@settings(max_examples=20)
@given(**CASES, degree=st.sampled_from([0.1, 1, 8]))
def test_it_equals_predict(seed, kind, hops, degree):
    network, model = case(seed, kind, hops, degree=degree)
    tables = written_out(network | {"labels": network["seeds"][["query", "node"]]})
    del tables["labels"]
    found = scored(Ranker(model), tables)
    assert worst_l1(found, predicted(model, tables), tables) <= (1e-12 if hops else 2e-8)


@pytest.mark.parametrize("tolerance", [None, 1e-3, 1e-12])
@pytest.mark.parametrize(("link", "stay"), [("linear", False), ("exp", True)])
def test_it_is_within_the_tolerance_of_a_dense_solve(tolerance, link, stay):
    tables, model = random_tables(queries=5, nodes=400), random_model(0, link, stay, -0.5)
    found = scored(Ranker(estimator(model), tolerance=tolerance), tables)
    assert worst_l1(found, dense_scores(tables, model), tables) <= (tolerance or 1e-8)


def test_a_fitted_estimator_and_its_pickled_ranker():
    tables = random_tables()
    model = SupervisedPageRank(method="lbfgs", steps=3).fit(tables)
    found = scored(pickle.loads(pickle.dumps(Ranker(model))), tables)
    assert worst_l1(found, predicted(model, tables), tables) <= 2e-8


def test_scores_depend_on_no_other_request_and_stay_the_callers():
    model = estimator(random_model(1, "exp", True).but(power=0.5))
    small, ranker = random_tables(queries=3), Ranker(model)
    first = scored(ranker, small)
    kept = ranker.scores({"f0": [1.0, 2], "f1": [0, 0], "f2": [1, 1]}, ([], []))
    before = kept.copy()
    scored(ranker, random_tables(1, queries=2, nodes=500))
    assert scored(ranker, small).equals(first)
    assert np.array_equal(kept, before)


def test_without_a_mask_every_row_is_a_seed():
    ranker, edges = Ranker("pagerank"), np.array([[0], [1]], np.uint8)
    assert ranker.scores({"x": [0, 0]}, edges) == pytest.approx([1 / 2.85, 1.85 / 2.85])
    assert ranker.scores({}, edges, seeds=[1, 0, 0]) == pytest.approx([1 / 1.85, 0.85 / 1.85, 0])
