"""A Ranker and `explain` with kinds of query, and with categories that are looked up."""

import numpy as np
import pandas as pd
import pytest

from sprank import Ranker, SupervisedPageRank
from tests.kinds import expected_scores, model_with_kinds, network_with_kinds, per_query

pytestmark = pytest.mark.slow

MODEL = model_with_kinds(3, link="exp", hops=(0.5, 1, 2), floor=0.1)


@pytest.fixture
def path(tmp_path):
    MODEL.save(tmp_path / "model.json")
    return tmp_path / "model.json"


def assert_ranks_as_expected(ranker, tables):
    expected = expected_scores(tables, MODEL)
    for query, kind in tables["kinds"].to_numpy():
        seeds = tables["seeds"][tables["seeds"]["query"] == query]
        found = dict(ranker.top(seeds, 1000, kind=None if pd.isna(kind) else kind))
        assert found == pytest.approx(expected[query].to_dict(), rel=1e-9)


def test_every_kind_follows_changes_and_a_save(path, tmp_path):
    tables = network_with_kinds()
    ranker = Ranker(path, {name: tables[name] for name in ("nodes", "edges")})
    assert_ranks_as_expected(ranker, tables)
    longer = tables["nodes"][:1].assign(node="fresh", tags=[["e", "d", "c", "b", "a"]])
    edge = tables["edges"][:1].assign(target="fresh", relation="c")
    ranker.add(nodes=longer, edges=edge)
    ranker.add(nodes=longer.assign(node="bare", tags=[["b"]]))
    more = [tables["nodes"], longer, longer.assign(node="bare", tags=[["b"]])]
    tables |= {"nodes": pd.concat(more), "edges": pd.concat([tables["edges"], edge])}
    assert_ranks_as_expected(ranker, tables)
    ranker.save(tmp_path / "saved")
    assert_ranks_as_expected(Ranker.load(tmp_path / "saved"), tables)


def test_a_graph_of_its_own_is_scored_by_its_kind(path, caplog):
    caplog.set_level("INFO", "sprank")
    tables, ranker = network_with_kinds(), Ranker(path)
    whole, expected = per_query(tables), expected_scores(tables, MODEL)
    for query, kind in ("q0", "x"), ("q1", "y"), ("q4", "new"):
        nodes, edges = (whole[name][whole[name]["query"] == query] for name in ("nodes", "edges"))
        ends = [pd.Index(nodes["node"]).get_indexer(edges[end]) for end in ("source", "target")]
        found = ranker.scores(nodes, ends, edge_features=edges, seeds=nodes["seed"], kind=kind)
        assert found == pytest.approx(expected[query].to_numpy(), rel=1e-7)
    assert "only its shared weights for a query of the kind 'new'" in caplog.text


@pytest.mark.parametrize(
    ("kind", "spellings"), [("1", [1, 1.0, "1.0", " 1"]), ("true", [True, "True"])]
)
def test_a_kind_is_spelt_as_a_category_and_an_unknown_one_warns(path, kind, spellings):
    MODEL.but(kinds={kind: MODEL.kinds["x"]}).save(path)
    tables = network_with_kinds()
    ranker = Ranker(path, {name: tables[name] for name in ("nodes", "edges")})
    seeds, model = tables["seeds"].query("query == 'q0'"), SupervisedPageRank.load(path)
    expected = expected_scores(tables, MODEL)["q0"].to_dict()
    for spelling in spellings:
        assert dict(ranker.top(seeds, 1000, kind=spelling)) == pytest.approx(expected)
        kinds = {"query": ["q0"], "kind": [spelling]}
        found = model.predict(tables | {"seeds": seeds, "kinds": kinds}).to_pandas()
        found = found[found["query"] == "q0"]
        assert dict(zip(found["node"], found["score"], strict=True)) == pytest.approx(expected)
    with pytest.warns(RuntimeWarning, match="only its shared weights"):
        ranker.top(seeds, kind="other")
    with pytest.warns(RuntimeWarning, match="only its shared weights"):
        model.predict(tables)


@pytest.mark.parametrize(("query", "kind", "used"), [("q1", "y", "y"), ("q4", "new", None)])
def test_an_explanation_is_of_the_kind(path, query, kind, used):
    tables = network_with_kinds(degree=5)
    seeds, expected = (
        tables["seeds"].query("query == @query"),
        expected_scores(tables, MODEL)[query],
    )
    node = tables["edges"].merge(seeds, left_on="source", right_on="node")["target"][0]
    del tables["labels"]
    found = SupervisedPageRank.load(path).explain(tables, query=query, node=node)
    assert (found["kind"], found["score"]) == (used, pytest.approx(expected[node]))
    edges = [*found["in_edges"], found["other_in_edges"], found["restart"]]
    assert np.sum([term["share"] for term in edges]) == pytest.approx(1)
    own = Ranker(path, tables).explain(seeds, node, kind=kind)
    assert (own["kind"], own["score"]) == (used, pytest.approx(found["score"]))
