"""Scores, against known values, igraph and a dense solve."""

import igraph
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sprank.engines import engine_for
from sprank.engines import scores as ranking
from sprank.kernels.series import terms_for
from sprank.model import Model
from sprank.model.space import Space
from tests.data import dense_scores, loaded, random_model, random_tables, source_of


def scores_of(tables, model, solver="auto"):
    """In the order of the nodes table."""
    with loaded(tables, labels=False) as dataset:
        space = (
            Space(model, extrapolates=True) if solver == "sooner" else Space(model, solver=solver)
        )
        found = pa.concat_tables(ranking.ranked(dataset, space))
    return tables["nodes"].merge(found.to_pandas(), how="left")["score"]


def worst_l1(tables, found, expected):
    return (found - expected).abs().groupby(tables["nodes"]["query"]).sum().max(skipna=False)


def graph(restarts, edges):
    nodes = pd.DataFrame({"query": "q", "node": list(restarts), "f": list(restarts.values())})
    rows = [("q", *edge[:2], float(edge[2:] or 1)) for edge in edges.split()]
    edges = pd.DataFrame(rows, columns=["query", "source", "target", "w"])
    return {"nodes": nodes.assign(seed=nodes["f"] > 0), "edges": edges}


@pytest.mark.parametrize("solver", ["auto", "series"])
@pytest.mark.parametrize(
    ("restarts", "edges", "expected"),
    [
        ({"A": 1, "B": 0, "C": 0, "D": 0}, "AB BC", [0.388727, 0.330418, 0.280855, 0]),
        ({"A": 3, "B": 0, "C": 1}, "AB BC", [0.344135, 0.292515, 0.363350]),
        ({"A": 1, "B": 0}, "AA3 AB BA", [0.824742, 0.175258]),
        ({"A": 1, "B": 0, "C": 0}, "AB AB2 AC", [0.540541, 0.344595, 0.114865]),
        ({"A": 1, "B": 0}, "AB BA", [0.540541, 0.459459]),
        ({"A": 1, "B": 0, "C": 0}, "AB BC0", [0.540541, 0.459459, 0]),
        ({"A": 1}, "", [1]),
    ],
)
def test_small_graphs(restarts, edges, expected, solver):
    model = Model(weights={"restart": {"f": 1}, "edge": {"w": 1} if edges else {}})
    assert list(scores_of(graph(restarts, edges), model, solver)) == pytest.approx(
        expected, abs=1e-6
    )


@given(
    seed=st.integers(0, 10**6),
    nodes=st.sampled_from([2, 4, 16, 33, 200]),
    degree=st.sampled_from([0.5, 1.5, 4, 15]),
    restart_prob=st.sampled_from([0.01, 0.15, 0.9]),
    solver=st.sampled_from(["auto", "series", "sooner"]),
)
def test_scores_equal_igraphs(seed, nodes, degree, restart_prob, solver):
    tables = random_tables(seed, queries=1, nodes=nodes, degree=degree)
    rows, edges = tables["nodes"], tables["edges"]
    source, target = (pd.Index(rows["node"]).get_indexer(edges[e]) for e in ("source", "target"))
    expected = igraph.Graph(len(rows), np.c_[source, target], directed=True).personalized_pagerank(
        damping=1 - restart_prob,
        reset=list(rows["f0"].astype(float) * rows["seed"]),
        weights=list(rows["f1"].to_numpy(float)[target] + edges["e0"].to_numpy(float)),
    )
    weights = {"restart": {"f0": 1}, "target": {"f1": 1}, "edge": {"e0": 1}}
    found = scores_of(tables, Model(restart_prob=restart_prob, weights=weights), solver)
    assert worst_l1(tables, found, expected) <= 1e-8


@pytest.mark.slow
@given(
    seed=st.integers(0, 10**6),
    degree=st.sampled_from([1, 3, 10]),
    link=st.sampled_from(["linear", "exp"]),
    stay=st.booleans(),
    solver=st.sampled_from(["auto", "sooner"]),
)
def test_every_kind_of_model_equals_a_dense_solve(seed, degree, link, stay, solver):
    """The weights have both signs, so whole rows and restart vectors are cut to 0."""
    tables, model = random_tables(seed, 3, 64, degree), random_model(seed, link, stay, least=-1)
    assert worst_l1(tables, scores_of(tables, model, solver), dense_scores(tables, model)) <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("restart_prob", [0.15, 1e-2, 1e-4])
@pytest.mark.parametrize("seed", range(3))
def test_extrapolating_keeps_the_tolerance_on_rings_and_closed_groups(seed, restart_prob):
    """Their slow modes are many, and a ring's are complex."""
    random = np.random.default_rng(seed)
    source = random.integers(240, size=2400)
    within = (source + random.integers(1, [6, 60, 60][seed], len(source))) % 60
    target = np.where(source < 60, random.integers(240, size=2400), source // 60 * 60 + within)
    nodes = pd.DataFrame({"query": "q", "node": np.arange(240), "seed": np.arange(240) % 50 == 0})
    tables = {
        "nodes": nodes,
        "edges": pd.DataFrame({"query": "q", "source": source, "target": target}),
    }
    tables = {
        name: t.astype(dict.fromkeys({"node", "source", "target"} & set(t), str))
        for name, t in tables.items()
    }
    moves = np.zeros((240, 240))
    np.add.at(moves, (target, source), 1 / np.bincount(source)[source])
    visits = np.linalg.solve(np.eye(240) - (1 - restart_prob) * moves, nodes["seed"] * 1.0)
    found = scores_of(tables, Model(restart_prob=restart_prob), "sooner")
    assert worst_l1(tables, found, visits / visits.sum()) <= 1e-8


@pytest.mark.slow
def test_features_that_need_double_precision_keep_it():
    tables, model = random_tables(), random_model(0, "exp")
    tables["nodes"]["f0"] = tables["nodes"]["f0"].astype(float) + 1.7e9
    model = Model.checked(model.model_dump() | {"scaling": {"node": {"f0": {"offset": 1.7e9}}}}, "")
    assert worst_l1(tables, scores_of(tables, model), dense_scores(tables, model)) <= 1e-8


def test_huge_exponents_do_not_overflow():
    tables = graph({"A": 1000, "B": 2000, "C": 0}, "AB900 AC1900")
    model = Model(link="exp", weights={"restart": {"f": -1}, "edge": {"w": 1}})
    assert list(scores_of(tables, model)) == pytest.approx([0.540541, 0, 0.459459], abs=1e-6)


@pytest.mark.slow
def test_a_large_random_graph_keeps_a_plan_of_linear_size():
    tables = random_tables(queries=1, nodes=30_000, degree=6)
    with loaded(tables) as dataset:
        [[graphs]] = dataset.shards.apply(list)
    edges = tables["edges"]
    ends = np.array([edges[end].str[1:].astype(int) for end in ("source", "target")]).T
    peer = igraph.Graph(len(tables["nodes"]), ends, directed=True)
    expected = peer.personalized_pagerank(reset=list(tables["nodes"]["seed"] * 1.0))
    assert graphs.topology.edges.dtype == np.uint32
    assert len(graphs.topology.core)
    assert sum(array.nbytes for array in graphs.topology) < 60 * len(edges)
    assert worst_l1(tables, scores_of(tables, Model()), expected) <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("link", ["linear", "exp"])
def test_a_point_does_not_depend_on_those_evaluated_with_it(link):
    with loaded(random_tables(nodes=120, degree=8)) as dataset:
        [[graphs]] = dataset.shards.apply(list)
    model = random_model(0, link, stay=link == "exp")
    space = Space(model, learns_restart_prob=True, extrapolates=True)
    engine, queries = engine_for(graphs, space), np.arange(len(graphs.queries))
    phis = space.start + np.random.default_rng(0).normal(size=(12, len(space.start)))
    together = engine.losses(queries, phis, 1e-8).T
    assert len(graphs.topology.core)
    for phi, expected in zip(phis, together, strict=True):
        assert np.array_equal(engine.losses(queries, phi[None], 1e-8)[:, 0], expected)


def test_the_series_has_the_papers_117_terms():
    assert terms_for(1e-8, 0.15) == 117


def test_the_series_is_the_papers_truncated_sum():
    """On A -> B with B dangling, the terms alternate between A and B."""
    with loaded(graph({"A": 1, "B": 0}, "AB"), labels=False) as dataset:
        [[graphs]] = dataset.shards.apply(list)
    engine = engine_for(graphs, Space(Model(), solver="series"))
    terms = 0.15 / (1 - 0.85**9) * 0.85 ** np.arange(9)
    assert terms_for(0.5, 0.15) == 8
    found = engine.score(np.array([0]), np.empty(0), 0.5, judged_only=False).ranking.scores
    assert found == pytest.approx([terms[::2].sum(), terms[1::2].sum()], abs=1e-14)


def test_queries_without_restart_weight_restart_evenly_with_a_warning(caplog):
    found = scores_of(graph({"A": 1, "B": 3}, ""), Model(weights={"restart": {"f": -1}}))
    assert list(found) == [0.5, 0.5]
    assert "1 queries have no restart weight" in caplog.text


def test_a_shared_graph_is_cut_down_to_each_querys_nodes():
    tables, model = random_tables(), random_model(0)
    shared = tables["edges"].drop(columns="query")[::5]
    ends = [
        tables["nodes"][["query", "node"]].rename(columns={"node": e}) for e in shared.columns[:2]
    ]
    expected = dense_scores(tables | {"edges": shared.merge(ends[0]).merge(ends[1])}, model)
    assert worst_l1(tables, scores_of(tables | {"edges": shared}, model), expected) <= 1e-8


def test_symmetric_nodes_tie_exactly():
    names = [f"n{i:02}" for i in range(15)]
    tables = graph(dict.fromkeys(names, 1), "")
    pairs = [(a, b) for a in names for b in names if a != b]
    tables["edges"] = pd.DataFrame(pairs, columns=["source", "target"]).assign(query="q")
    found = ranking.scores(source_of(tables), Model())
    assert len(set(found["score"].to_pylist())) == 1
    assert found["node"].to_pylist() == names[::-1]


@pytest.mark.parametrize(("power", "stay"), [(1, 0.7), (0.1, 0)])
def test_a_tiny_pi_that_the_score_magnifies_is_right(power, stay):
    """Sixty layers in a ring: too dense to eliminate, and pi halves at each."""
    depth = np.arange(300) // 5
    nodes = pd.DataFrame({"query": "q", "node": np.arange(300), "seed": depth == 0, "f": depth})
    ends = np.argwhere((depth[:, None] + 1) % 60 == depth)
    edges = pd.DataFrame(ends, columns=["source", "target"]).assign(query="q")
    tables = {"nodes": nodes.astype({"node": str}), "edges": edges}
    model = Model(restart_prob=0.5, power=power, weights={"stay": {"f": stay}})
    expected = 0.5 ** (power * depth) * np.exp(stay * depth)
    assert worst_l1(tables, scores_of(tables, model), expected / expected.sum()) <= 1e-8
