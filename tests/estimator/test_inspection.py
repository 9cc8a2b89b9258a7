"""`explain` and `feature_importances`."""

import json

import pytest

from tests.data import write_tables
from tests.estimator.support import walk

pytestmark = pytest.mark.slow


def test_explain_is_the_commands(sprank, tables, library, tmp_path):
    model, data = walk().fit(tables), write_tables(tmp_path / "data", tables)
    model.save(file := tmp_path / "m.json")
    best = model.predict(tables, top=1).to_pylist()[0]
    found = model.explain(library(tables), query=best["query"], node=best["node"])
    assert (found["rank"], found["score"]) == (1, pytest.approx(best["score"]))
    flags = "--query", best["query"], "--node", best["node"], "--json"
    assert found == json.loads(sprank("explain", data, file, *flags).out)


def test_importance_is_the_fall_of_the_score(tables, library):
    model, nodes = walk(stay=True).fit(tables), tables["nodes"]
    found = model.feature_importances(library(tables), metric="ndcg@5")
    flat = tables | {"nodes": nodes.assign(f0=nodes["f0"].mean())}
    fall = model.score(tables, metric="ndcg@5") - model.score(flat, metric="ndcg@5")
    assert found["f0"] == pytest.approx(fall)
    assert fall
