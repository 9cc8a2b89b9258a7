"""A Ranker says what `predict` says."""

import logging

import pytest

from sprank import InputError, Ranker
from sprank.model import Model
from tests.serving.support import estimator

EDGES = {"source": ["a", "b", "x", "y"], "target": ["x", "y", "a", "b"]}
NODES = {"node": ["a", "b", "x", "y"]}
SEEDS = {"query": ["q", "q"], "node": ["a", "b"]}


@pytest.fixture
def said(caplog):
    """The records of one call."""
    caplog.set_level(logging.INFO, "sprank")

    def of(call):
        caplog.clear()
        call()
        return [(r.levelno, r.getMessage()) for r in caplog.records if "Compiling" not in r.msg]

    return of


def by_kind(side, block):
    categories = {side: {"kind": {"old": "kind=old"}}}
    return Model(link="exp", weights={block: {"kind=old": 1}}, categories=categories)


KINDS = {"kind": ["old", "new", "new", None]}
WEIGHTS = {"weight": [0.9, 0.1, 1, 1]}
NO_WEIGHT = Model(weights={"restart": {"f": 1}})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "tables", "notice"),
    [
        (by_kind("node", "target"), {"nodes": NODES | KINDS}, "1 empty cell and 2 cells with a"),
        (by_kind("edge", "edge"), {"edges": EDGES | KINDS}, "new to the model, such as 'new'"),
        (by_kind("node", "restart"), {"seeds": SEEDS | {"kind": ["old", "new"]}}, "In seeds"),
        (NO_WEIGHT, {"seeds": SEEDS | {"f": [0, -1]}}, "no restart weight"),
        (Model(), {"edges": EDGES | WEIGHTS}, "ignores the edges' column 'weight'"),
        (Model(), {"nodes": NODES | WEIGHTS}, "ignores the nodes' column 'weight'"),
        (Model(), {"seeds": SEEDS | {"weight": [0.9, 0.1]}}, "ignores the seeds' column 'weight'"),
        (Model(), {"edges": {"source": [], "target": []}}, "has no edges"),
    ],
)
def test_the_notices_are_those_of_predict(said, model, tables, notice):
    model, tables = estimator(model), {"nodes": NODES, "edges": EDGES, "seeds": SEEDS} | tables
    expected = said(lambda: model.predict(tables))
    assert [notice in text for _, text in expected] == [True]
    assert said(lambda: Ranker(model, tables).top(tables["seeds"])) == expected


@pytest.mark.slow
def test_a_new_category_in_a_change(said):
    edges = EDGES | {"kind": ["old"] * 4}
    ranker = Ranker(estimator(by_kind("edge", "edge")), {"edges": edges})
    new = {"source": ["a"], "target": ["b"], "kind": ["new"]}
    [(_, notice)] = said(lambda: ranker.add(edges=new))
    assert notice.startswith("In edges, 'kind' has 1 cell with a value new to the model")
    assert not said(lambda: (ranker.add(edges=edges), ranker.remove(edges=new)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "features", "of_edges", "notice"),
    [
        (by_kind("node", "target"), {"kind": ["old", "new"]}, None, "new to the model"),
        (by_kind("edge", "edge"), {"f": [0, 0]}, {"kind": [None]}, "1 empty cell"),
        (NO_WEIGHT, {"f": [0, 0]}, None, "no restart weight"),
        (Model(), {"f": [0, 0]}, {"weight": [2]}, "ignores the edges' column 'weight'"),
    ],
)
def test_a_querys_own_graph(said, model, features, of_edges, notice):
    ranker = Ranker(estimator(model))
    [(_, text)] = said(lambda: ranker.scores(features, ([0], [1]), edge_features=of_edges))
    assert notice in text


@pytest.mark.slow
def test_seeds_of_which_none_is_an_end_of_an_edge(said):
    model, edges = estimator(Model()), {"source": [1, 2], "target": [2, 1]}
    with pytest.raises(InputError) as refusal:
        model.predict(edges=edges, seeds={"query": ["q"], "node": ["01"]})
    ranker = Ranker(model, {"edges": edges})
    with pytest.warns(RuntimeWarning, match="none is an end of an edge") as caught:
        assert said(lambda: ranker.top(["01"])) == [(logging.WARNING, str(refusal.value))]
    assert [warning.filename for warning in caught] == [__file__]
    assert not said(lambda: ranker.top(["01", "2"]))


@pytest.mark.slow
def test_a_network_without_candidates():
    with pytest.warns(RuntimeWarning, match="none is a candidate"):
        Ranker("pagerank", {"nodes": NODES | {"candidate": [False] * 4}, "edges": EDGES})


@pytest.mark.slow
def test_a_row_that_says_it_is_no_seed(said):
    ranker, seeds = Ranker("pagerank", {"edges": EDGES}), SEEDS | {"seed": [True, False]}
    assert dict(ranker.top(seeds)) == pytest.approx({"a": 0.540541, "x": 0.459459}, abs=1e-6)
    [(_, notice)] = said(lambda: ranker.top(seeds))
    assert "no seeds are left out: 1" in notice


@pytest.mark.slow
def test_explain_has_the_notices_of_top_without_its_walk(said, monkeypatch):
    ranker, seeds = Ranker(estimator(NO_WEIGHT), {"edges": EDGES}), SEEDS | {"f": [0, -1]}
    [notice] = said(lambda: ranker.top(seeds))
    monkeypatch.delattr("sprank.serving.walker.Walker.walk")
    assert said(lambda: ranker.explain(seeds, "x")) == [notice]


@pytest.mark.slow
def test_the_columns_of_seeds_are_for_requests(said):
    def made(columns):
        return Ranker("pagerank", {"edges": EDGES}, columns=columns)

    assert not said(lambda: made({"seeds.node": "id"}))
    assert made({"seeds.node": "id"}).top({"id": ["a"], "node": ["b"]}) == made({}).top(["a"])
    with pytest.warns(RuntimeWarning, match="has no effect"):
        made({"seeds.source": "id"})
    with pytest.raises(InputError, match="true or false"):
        made({"seeds.seed": "s"}).top({"node": ["a"], "s": [0.5]})
