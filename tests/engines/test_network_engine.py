"""A network's scores, losses and gradients, against independent references."""

import igraph
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sprank.engines import engine_for, network
from sprank.engines.losses import Loss, Margins
from sprank.model import Model
from sprank.model.space import Space
from tests.data import dense_scores, loaded
from tests.networks import network_model, random_network, written_out

SEEDS = st.integers(0, 10**6)


def engine_on(tables, space, loss=Loss(unjudged="zero")):  # noqa: B008
    with loaded(tables, labels="labels" in tables) as dataset:
        [[batch]] = dataset.shards.apply(list)
    return engine_for(batch, space, loss), np.arange(len(batch.queries))


def scores_of(tables, model, tolerance=None):
    """By query and node, with every node a candidate."""
    tables = {n: t.drop(columns="candidate", errors="ignore") for n, t in tables.items()}
    space = Space(model, tolerance=tolerance)
    engine, queries = engine_on(tables, space)
    found = engine.score(queries, space.start, 1e-8, judged_only=False).ranking
    ids = np.repeat(engine.batch.queries.to_pylist(), np.diff(found.starts))
    return pd.Series(found.scores, [ids, engine.batch.nodes.take(found.nodes).to_pylist()])


def worst_l1(found, tables, model):
    whole = written_out(tables)
    expected = dense_scores(whole, model).set_axis(
        whole["nodes"].set_index(["query", "node"]).index
    )
    expected.index.names = [None, None]
    return found.sub(expected, fill_value=0).abs().groupby(level=0).sum().max()


@settings(max_examples=40)
@given(
    seed=SEEDS,
    degree=st.sampled_from([0.7, 2, 8]),
    symmetric=st.booleans(),
    link=st.sampled_from(["linear", "exp"]),
    stay_and_power=st.sampled_from([(False, 1), (False, 1), (True, 1), (True, 2), (False, 0.7)]),
    restart_prob=st.sampled_from([0.02, 0.15, 0.7]),
    tolerance=st.sampled_from([None, 0.3, 1e-2, 5e-3, 1e-9]),
)
def test_scores_are_within_the_tolerance_of_a_dense_solve(
    seed, degree, symmetric, link, stay_and_power, restart_prob, tolerance
):
    """The weights have both signs, so whole rows and restart vectors are cut to 0."""
    (stay, power), tables = stay_and_power, random_network(seed, 40, degree, 3, (1,), symmetric)
    model = network_model(seed, link, stay, -1, power, restart_prob)
    noise = 1e-10 if power < 1 else 0  # of the dense solve, which a root magnifies
    assert (
        worst_l1(scores_of(tables, model, tolerance), tables, model)
        <= (tolerance or 1e-6) + noise * 100
    )


@pytest.mark.slow
@settings(max_examples=15)
@given(seed=SEEDS, nodes=st.sampled_from([2, 9, 700]), symmetric=st.booleans())
def test_pagerank_equals_igraphs(seed, nodes, symmetric):
    tables = random_network(seed, nodes, 3, 10, symmetric=symmetric)
    ids, found = pd.Index(tables["nodes"]["node"]), scores_of(tables, Model())
    ends = np.c_[tuple(ids.get_indexer(tables["edges"][end]) for end in ("source", "target"))]
    graph = igraph.Graph(nodes, ends, directed=True)
    for query, seeds in tables["seeds"].groupby("query")["node"]:
        expected = graph.personalized_pagerank(reset_vertices=ids.get_indexer(seeds).tolist())
        assert np.abs(found[query].reindex(ids, fill_value=0) - expected).sum() <= 1e-6


def chain(length, step):
    ids = np.array([f"{i:06}" for i in range(length)])[::step]
    nodes = pd.DataFrame({"node": ids, "depth": np.arange(length, dtype=float)})
    edges = pd.DataFrame({"source": ids[:-1], "target": ids[1:]})
    return {
        "nodes": nodes,
        "edges": edges,
        "seeds": pd.DataFrame({"query": ["q"], "node": ids[:1]}),
    }


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(("power", "stay"), [(1, 0), (1, 0.7), (0.1, 0), (3, 2)])
def test_a_tiny_pi_that_the_score_magnifies_is_right(power, stay, step):
    tables, depth = chain(120, step), np.arange(120)
    model = Model(restart_prob=0.5, power=power, weights={"stay": {"depth": stay}} if stay else {})
    expected = 0.5 ** (power * depth) * np.exp(stay * depth)
    found = scores_of(tables, model)["q"].reindex(tables["nodes"]["node"], fill_value=0)
    assert np.abs(found - expected / expected.sum()).sum() <= 1e-6


@pytest.mark.parametrize("step", [1, -1])
def test_work_follows_what_a_query_reaches(step):
    assert 85 < len(scores_of(chain(50_000, step), Model())) < 250


@pytest.mark.slow
@pytest.mark.parametrize("weight", [-5000, -300, 300, 5000])
def test_a_seed_feature_far_beyond_the_range_of_exp(weight):
    tables = random_network(3, degree=1.5)
    model = Model(link="exp", weights={"target": {"s0": weight, "f0": 1}})
    found, whole = scores_of(tables, model), written_out(tables)
    expected = scores_of(whole, model)
    assert found.sub(expected, fill_value=0).abs().groupby(level=0).sum().max() <= 1e-6


LOSSES = [
    ("hinge", Margins()),
    ("hinge", Margins.parse("-0.002,2:0=0.05,0:-1=0.02")),
    ("pairwise", Margins()),
    ("listwise", Margins()),
]


@pytest.mark.slow
@settings(max_examples=40)
@given(
    seed=SEEDS,
    loss=st.sampled_from(LOSSES),
    unjudged=st.sampled_from(["zero", "zero", "skip"]),
    grades=st.sampled_from([(1,), (2, 1, 0, 0), (2, 1, 0, -1, -1)]),
    link=st.sampled_from(["linear", "exp"]),
    stay=st.booleans(),
    degree=st.sampled_from([1, 4]),
)
def test_losses_and_gradients_equal_those_of_the_data_written_out(
    seed, loss, unjudged, grades, link, stay, degree
):
    tables = random_network(seed, 30, degree, 10, grades)
    space = Space(network_model(seed, link, stay, -0.3, 1 + stay / 3), True, stay, tolerance=1e-13)
    engine, queries = engine_on(tables, space, Loss(*loss, unjudged))
    peer, _ = engine_on(written_out(tables, unjudged == "zero"), space, Loss(*loss))
    found, expected = (e.gradients(queries, space.start, 1e-13) for e in (engine, peer))
    assert np.array_equal(engine.batch.pairs(unjudged), peer.batch.pairs("skip"))
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-7)
    assert np.array_equal(found[:, :1], engine.losses(queries, space.start[None], 1e-13))


@pytest.mark.slow
@pytest.mark.parametrize("stay", [False, True])
@pytest.mark.parametrize("link", ["linear", "exp"])
@pytest.mark.parametrize("name", ["hinge", "pairwise", "listwise"])
def test_gradients_equal_finite_differences(name, link, stay):
    space = Space(network_model(5, link, stay, -0.3), True, stay, tolerance=1e-13)
    engine, queries = engine_on(
        random_network(1, 60, 3, 9, (2, 1, 0)), space, Loss(name, unjudged="zero")
    )
    steps = 1e-6 * np.eye(len(space.start))
    ahead, behind = (engine.losses(queries, space.start + s * steps, 0).sum(0) for s in (1, -1))
    gradient = engine.gradients(queries, space.start, 0).sum(0)[1:]
    assert np.abs(gradient).max() > 1e-6
    assert gradient == pytest.approx((ahead - behind) / 2e-6, abs=1e-5 * np.abs(gradient).max())


@pytest.mark.slow
@pytest.mark.parametrize("hops", [(), (1, 1), (1, 0.5, 1, 2)])
@pytest.mark.parametrize("stay", [{}, {"stay": {"f1": 0.5}}])
def test_the_gradient_at_a_bound_sees_the_nodes_that_a_weight_would_reach(stay, hops):
    tables = random_network(degree=0.9)
    tables["seeds"].loc[tables["seeds"].duplicated("query"), "s0"] = 0
    model = Model(weights={"restart": {"f0": 0, "s0": 1}, **stay}, hops=hops)
    space = Space(model, tolerance=1e-13)
    engine, queries = engine_on(tables, space)
    phis = space.start + [[0], [1e-8]] * np.eye(len(space.start))[0]
    before, after = engine.losses(queries, phis, 0).sum(0)
    derivative = engine.gradients(queries, space.start, 0).sum(0)[1]
    assert derivative == pytest.approx((after - before) / 1e-8, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-2, None])
@pytest.mark.parametrize(
    ("link", "stay"), [("linear", False), ("linear", True), ("exp", False), ("exp", True)]
)
@pytest.mark.parametrize("symmetric", [False, True])
def test_a_query_does_not_depend_on_those_that_walk_with_it(link, stay, tolerance, symmetric):
    model = network_model(2, link, stay, -0.2, 0.8 if stay else 1)
    model.weights["restart"]["f0"] = 0.0
    space = Space(model, True, tolerance=tolerance)
    tables = random_network(4, 400, 1.3, 13, symmetric=symmetric)
    engine, queries = engine_on(tables, space, Loss("listwise", unjudged="zero"))
    together = engine.gradients(queries, space.start, 0)
    alone = [engine.gradients(np.array([query]), space.start, 0)[0] for query in queries[::-1]]
    assert np.array_equal(together, alone[::-1])


@pytest.mark.slow
@pytest.mark.parametrize(("hops", "tolerance"), [((), None), ((), 0.1), ((0.5, 1, 2), None)])
@pytest.mark.parametrize(("link", "seed_weight"), [("linear", 1), ("exp", 1), ("exp", 300)])
@pytest.mark.parametrize("passes", [False, True])
def test_one_lane_gives_what_eight_do(monkeypatch, link, seed_weight, hops, tolerance, passes):
    """One lane weighs only the rows that it meets, and among many nodes has no table of terms."""
    model = network_model(2, link, link == "exp", -0.2).but(hops=hops)
    model.weights["target"]["s0"] = seed_weight
    model.weights.update({"pass": {"f0": 0.3, "f1": -0.2}} if passes else {})
    space, found = Space(model, True, tolerance=tolerance, learns_hops=True), []
    for width, many in (8, 10**6), (1, 10**6), (1, 0):
        monkeypatch.setattr(network, "_width_for", lambda *_, width=width: width)
        monkeypatch.setattr(network, "_MANY_NODES", many)
        engine, queries = engine_on(random_network(4, 400, 3, 13), space)
        engine.losses(queries[::2].copy(), space.start[None] + 0.01, 0)  # caches other rows
        ranking = engine.score(queries, space.start, 0, False, 5).ranking
        found.append([engine.gradients(queries, space.start, 0), *vars(ranking).values()])
    assert all(all(map(np.array_equal, found[0], other)) for other in found[1:])


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [40, 4095, 4096, 9000])
@pytest.mark.parametrize(("hops", "tolerance"), [((), 1e-3), ((), 0.2), ((1, 1, 1), None)])
def test_a_second_level_of_touched_bits_changes_nothing(monkeypatch, nodes, hops, tolerance):
    tables, space = random_network(2, nodes, 1.2, 19), Space(Model(hops=hops), tolerance=tolerance)
    found = []
    for scanned in 10**6, 0:
        monkeypatch.setattr("sprank.kernels.network.layout._SCANNED_NODES", scanned)
        engine, queries = engine_on(tables, space)
        found.append(vars(engine.score(queries, space.start, 0, False).ranking).values())
    assert all(map(np.array_equal, *found))


@pytest.mark.slow
def test_a_short_walk_weighs_only_the_rows_that_it_leaves():
    """Also at a bound, where the gradient explores."""
    tables = chain(60_000, 1) | {"labels": pd.DataFrame({"query": ["q"], "node": ["000002"]})}
    space = Space(Model(weights={"target": {"depth": 0}}, hops=(1, 1, 1)))
    engine, queries = engine_on(tables, space)
    engine.gradients(queries, space.start, 0)
    assert np.flatnonzero(engine._cache.places).tolist() == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("at_once", [0, 500, 10**6])
@pytest.mark.parametrize("top", [None, 3])
def test_without_labels_many_queries_walk_in_one_call(monkeypatch, top, at_once):
    monkeypatch.setattr(network, "_REACHED_AT_ONCE", at_once)
    tables, space = random_network(queries=43), Space(network_model(1, least=-1))
    unlabelled = {name: table for name, table in tables.items() if name != "labels"}
    engines = (engine_on(own, space) for own in (tables, unlabelled))
    one, many = (e.score(np.delete(q, [0, 17]), space.start, 0, False, top) for e, q in engines)
    assert one.warnings == many.warnings
    assert one.warnings.unweighted > 0
    for name in "starts", "nodes", "scores":
        assert np.array_equal(getattr(one.ranking, name), getattr(many.ranking, name))


@pytest.mark.slow
@pytest.mark.parametrize("hops", [(), (1, 1, 1)])
def test_an_overflow_leaves_no_trace_in_the_next_walk(hops):
    space = Space(network_model(9, "exp", False, -0.5).but(hops=hops))
    engine, queries = engine_on(random_network(9, 30, 2, 11), space)
    expected = engine.gradients(queries, space.start, 0)
    for huge in 1.7e308 * np.eye(len(space.start)):
        with np.errstate(all="ignore"):
            engine.gradients(queries, space.start + huge, 0)
        assert np.array_equal(engine.gradients(queries, space.start, 0), expected)


def test_a_loose_tolerance_keeps_a_walk_near_its_seeds():
    tables, model = random_network(1, 5000, 4, 2), Model(restart_prob=0.5)
    assert len(scores_of(tables, model, 0.2)) < len(scores_of(tables, model, 5e-3)) / 10


def test_the_best_rows_are_the_first_of_the_whole_ranking():
    """Leaves of one hub tie, and go by their ids."""
    tables, space = random_network(degree=0.8, symmetric=True), Space(Model())
    engine, queries = engine_on(tables, space)
    whole, best = (engine.score(queries, space.start, 0, False, top).ranking for top in (None, 3))
    assert (np.diff(whole.scores) == 0).any()
    for name, column in vars(whole.best(3)).items():
        assert np.array_equal(column, getattr(best, name))
