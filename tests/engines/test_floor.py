"""A floor gives every node a score: on both engines, also for a query without seeds."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sprank import InputError, threads
from sprank.datasets.dataset import Placement, open_dataset
from sprank.engines import engine_for, network
from sprank.engines.losses import Loss
from sprank.engines.scores import scores
from sprank.losses import LOSSES
from sprank.model import Model
from sprank.model.space import Space
from sprank.training.settings import Settings
from tests.data import dense_scores, source_of
from tests.engines.test_losses import DEFINITIONS
from tests.model.test_formula import by_formula, models
from tests.networks import network_model, random_network, rounded, without_seeds, written_out

pytestmark = pytest.mark.slow

LAYOUTS = pytest.mark.parametrize("layout", [dict, written_out], ids=["network", "per query"])


def sparse_network(seed=3, nodes=150, queries=4, grades=(2, 0, 1)):
    """A walk reaches few of its nodes, and misses most of the judged ones."""
    return without_seeds(rounded(random_network(seed, nodes, 1.2, queries, grades)))


def floored(link="exp", least=-1, **changes):
    return network_model(1, link, True, least, 1.3).but(**{"floor": 0.2} | changes)


def with_seed_stay(model, weight):
    return model.but(weights=model.weights | {"stay": model.weights["stay"] | {"s0": weight}})


def engine_on(tables, space, loss):
    with open_dataset(source_of(tables), Placement(), Settings(floor=True).selections()) as dataset:
        [[batch]] = dataset.shards.apply(list)
    return engine_for(batch, space, loss), np.arange(len(batch.queries))


def worst_l1(tables, model, layout=dict, tolerance=1e-10):
    given = {n: t.drop(columns="candidate", errors="ignore") for n, t in layout(tables).items()}
    found = scores(source_of(given), model, tolerance=tolerance).to_pandas()
    expected = by_formula(written_out(tables), model)
    errors = found.set_index(["query", "node"])["score"].sub(expected, fill_value=0).abs()
    return errors.groupby("query").sum().max()


def assert_same_bits_on_any_lanes_and_threads(tables, space, name, monkeypatch):
    def results(width, count, at_once):
        monkeypatch.setattr(network, "_width_for", lambda *_: width)
        with threads.using(count):
            engine, queries = engine_on(tables, space, Loss(name, unjudged="zero"))
            groups = np.array_split(queries, len(queries) // at_once)
            gradients = [engine.gradients(own, space.start, 1e-12) for own in groups]
            rankings = [engine.score(own, space.start, 1e-8, False, 9).ranking for own in groups]
        found = gradients, [own.nodes for own in rankings], [own.scores for own in rankings]
        return [np.concatenate(own).tolist() for own in found]

    assert results(8, 1, 19) == results(1, 2, 19) == results(8, 2, 1)


@LAYOUTS
@settings(max_examples=5)
@given(st.integers(0, 10**6), st.sampled_from([0.7, 3]), models(), st.sampled_from([1e-6, 0.1, 30]))
def test_scores_equal_the_formula_and_a_dense_solve(layout, seed, degree, model, floor):
    tables = without_seeds(rounded(random_network(seed, 40, degree, 3)))
    model = model.but(floor=floor)
    assert worst_l1(tables, model, layout) <= 1e-9
    whole = written_out(tables)
    dense = dense_scores(whole, model).set_axis(whole["nodes"].set_index(["query", "node"]).index)
    assert (by_formula(whole, model) - dense).abs().max() <= 1e-10


@settings(max_examples=12)
@given(
    seed=st.integers(0, 10**6),
    power=st.sampled_from([0.3, 1, 3]),
    floor=st.sampled_from([1e-9, 1e-3, 5]),
    tolerance=st.sampled_from([0.3, 1e-2, 1e-6]),
)
def test_scores_keep_to_a_loose_tolerance(seed, power, floor, tolerance):
    model = network_model(seed, "exp", True, -1, power).but(floor=floor)
    assert worst_l1(random_network(seed, 60, 2, 3), model, tolerance=tolerance) <= tolerance


@pytest.mark.parametrize("weight", [10, 40, 900])
def test_a_seed_that_would_hold_nearly_all_the_score_but_for_its_own_feature(weight, caplog):
    tables = sparse_network()
    seed = tables["seeds"].iloc[0]
    tables["nodes"]["f0"] = (tables["nodes"]["node"] == seed["node"]) * seed["s0"] * 4
    model = with_seed_stay(floored(weights={"stay": {"f0": weight, "f1": 1}}), -weight)
    assert worst_l1(tables, model) <= 1e-10
    assert "tolerance" not in caplog.text


@LAYOUTS
def test_holding_times_that_overflow_are_an_error(layout):
    model = Model(weights={"stay": {"f0": 1e308, "f1": 1e308}}, floor=0.1)
    with pytest.raises(InputError, match="overflow"):
        scores(source_of(layout(sparse_network())), model, top=3)


@pytest.mark.parametrize("stay", [{}, {"f0": 2.0, "s0": -1.0}, {"f1": 1e-15}, {"rounded": 1.0}])
@pytest.mark.parametrize("top", [1, 7, 40])
def test_the_best_few_are_the_head_of_the_whole_ranking(stay, top):
    """Also where many unreached nodes tie, exactly or but for rounding."""
    tables, model = sparse_network(), Model(weights={"stay": stay}, floor=3, hops=(0, 1))
    tables["nodes"]["rounded"] = tables["nodes"]["f0"].round()
    whole, best = (scores(source_of(tables), model, top=k).to_pandas() for k in (None, top))
    assert best.equals(whole[whole["rank"] <= top].reset_index(drop=True))
    candidates = written_out(tables)["labels"]
    assert set(whole[["query", "node"]].itertuples(False)) == set(
        candidates[["query", "node"]].itertuples(False)
    )


def test_a_query_lists_only_what_it_reaches():
    tables, space = sparse_network(nodes=5000), Space(floored(hops=(1, 1, 1)))
    del tables["labels"]
    with open_dataset(source_of(tables), Placement(), {}, labels=False) as dataset:
        [[batch]] = dataset.shards.apply(list)
    engine = engine_for(batch, space)
    found = engine.score(np.arange(3), space.start, 1e-8, judged_only=False, top=100).ranking
    assert np.diff(found.starts).tolist() == [100] * 3
    assert engine._memory().walks.used[0] < 100


def by_definition(name, tables, model):
    scored = tables["nodes"].assign(score=dense_scores(tables, model))
    queries = scored.merge(tables["labels"]).groupby("query")
    lists = (rows[["label", "score"]].to_numpy(float).T for _, rows in queries)
    return np.array([DEFINITIONS[name](*own) if np.ptp(own[0]) else 0.0 for own in lists])


def learning(model):
    learns = {"learns_restart_prob": True, "learns_power": True, "learns_floor": True}
    return Space(model, tolerance=1e-12, learns_hops=bool(model.hops), **learns)


def check_gradient(tables, space, loss, layout):
    """Along the floor alone, and along a random direction."""
    whole = written_out(tables, zeros=loss.unjudged == "zero")
    given = (tables, space, loss) if layout is dict else (whole, space, Loss(loss.name))
    engine, queries = engine_on(*given)
    found = engine.gradients(queries, space.start, 1e-12)
    assert found[:, :1] == pytest.approx(engine.losses(queries, space.start[None], 1e-12))

    def loss_at(step):
        return by_definition(loss.name, whole, space.model_at(space.start + step))

    assert found[:, 0] == pytest.approx(loss_at(0), rel=1e-6)
    size = len(space.start)
    for direction in np.eye(size)[-2], np.random.default_rng(0).normal(size=size):
        slopes = (loss_at(1e-5 * direction) - loss_at(-1e-5 * direction)) / 2e-5
        assert np.abs(slopes).max() > 1e-9
        assert found[:, 1:] @ direction == pytest.approx(slopes, rel=1e-4, abs=1e-8)


@LAYOUTS
@pytest.mark.parametrize("hops", [(), (0, 1, 0.5)])
@pytest.mark.parametrize("unjudged", ["zero", "skip"])
@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_and_its_gradient_equal_the_definition(name, unjudged, hops, layout):
    space = learning(floored(hops=hops))
    check_gradient(sparse_network(), space, Loss(name, unjudged=unjudged), layout)


@LAYOUTS
@pytest.mark.parametrize("hops", [(), (1, 1, 0.5)])
def test_the_gradient_under_the_linear_link_and_with_pass(hops, layout):
    model = floored("linear", 0.2, hops=hops)
    space = learning(model.but(weights=model.weights | {"pass": {"f0": -0.4, "s0": 0.2}}))
    check_gradient(sparse_network(), space, Loss("listwise", unjudged="zero"), layout)


@pytest.mark.parametrize("solver", ["auto", "series"])
def test_the_gradient_on_graphs_that_elimination_leaves_a_core_of(solver):
    tables, space = without_seeds(random_network(0, 90, 12, 3)), learning(floored())
    check_gradient(
        tables, replace(space, solver=solver), Loss("listwise", unjudged="zero"), written_out
    )


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("case", ["grades below 0", "a seed holds most", "a judged node does"])
def test_gradients_where_totals_do_not_serve(case, name):
    tables = sparse_network(nodes=90, grades=(2, -1, 1) if case == "grades below 0" else (2, 0, 1))
    seed, nodes = tables["seeds"].iloc[0], tables["nodes"]
    model = floored(weights=floored().weights | {"stay": {"f0": 1.0, "f1": 0.3, "s0": 0.0}})
    if case == "a seed holds most":
        nodes.loc[nodes["node"] == seed["node"], "f0"] = 12
        model = with_seed_stay(model, -3 / seed["s0"])
    elif case == "a judged node does":
        nodes.loc[nodes["node"] == "n0", "f0"] = 24
    check_gradient(tables, learning(model), Loss(name, unjudged="zero"), dict)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("hops", [(), (1, 1, 1)])
def test_both_engines_see_where_a_linear_weight_at_0_would_lead(name, hops):
    tables = sparse_network()
    tables["edges"]["e1"] = np.arange(len(tables["edges"])) % 2
    space = learning(Model(weights={"edge": {"e0": 0, "e1": 1}, "stay": {"f0": 1}}, floor=0.1))
    space = learning(space.model.but(hops=hops))
    found = []
    for own, unjudged in (tables, "zero"), (written_out(tables), "skip"):
        engine, queries = engine_on(own, space, Loss(name, unjudged=unjudged))
        found.append(engine.gradients(queries, space.start, 1e-12))
    assert found[1][:, 1].any()
    assert found[0] == pytest.approx(found[1], rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("hops", [(), (0, 1, 0.5)])
def test_no_bit_depends_on_the_lanes_the_threads_or_the_other_queries(name, hops, monkeypatch):
    tables, space = sparse_network(nodes=300, queries=19), learning(floored(hops=hops))
    tables["nodes"].loc[tables["nodes"]["node"] == tables["seeds"]["node"].iloc[0], "f0"] *= -30
    assert_same_bits_on_any_lanes_and_threads(tables, space, name, monkeypatch)
