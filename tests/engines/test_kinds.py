"""Kinds of query and look-ups, on both engines, against a dense solve and finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sprank import threads
from sprank.datasets.dataset import Placement, open_dataset, selections_for
from sprank.engines import network
from sprank.engines.losses import Loss
from sprank.engines.scores import scores
from sprank.model.space import Space
from sprank.training import oracle as oracles
from tests.data import source_of
from tests.engines.test_losses import DEFINITIONS
from tests.kinds import expected_scores, model_with_kinds, network_with_kinds, per_query

pytestmark = pytest.mark.slow

LAYOUTS = pytest.mark.parametrize("layout", [dict, per_query], ids=["network", "per query"])
models = st.builds(
    model_with_kinds,
    st.integers(0, 10**6),
    share=st.sampled_from([0, 0.7]),
    link=st.sampled_from(["linear", "exp"]),
    floor=st.sampled_from([0.0, 0.05]),
    power=st.sampled_from([1.0, 1.5]),
    hops=st.sampled_from([(), (0.0, 0.0, 1.0), (1.0, 0.4, 2.0, 0.1)]),
)


@LAYOUTS
@settings(max_examples=20)
@given(st.integers(0, 10**6), models)
def test_scores_equal_a_dense_solve(layout, seed, model):
    tables = network_with_kinds(seed)
    ranking = scores(source_of(layout(tables)), model, tolerance=1e-10).to_pandas()
    found = ranking.set_index(["query", "node"])["score"]
    errors = found.sub(expected_scores(tables, model), fill_value=0).abs()
    assert errors.groupby("query").sum().max() <= 1e-9


def gradient_of(tables, space, sample=None):
    """The mean listwise loss, and its gradient by all of phi."""
    with open_dataset(
        source_of(tables), Placement(threads=threads.count()), selections_for([space.model])
    ) as dataset:
        loss, weights = Loss("listwise", unjudged="zero"), np.ones(len(dataset.queries))
        with oracles.open_oracle(dataset, space, loss, weights) as oracle:
            found = oracle.gradient(space.start, 1e-12, sample)
            assert oracle.losses(space.start[None], 1e-12, sample) == pytest.approx(found[0])
            places = space.places(oracle.kinds_in(sample))
    return found[0], np.bincount(places, found[1:], len(space.start)), len(found)


def learning(model):
    learns = {"learns_restart_prob": True, "learns_power": True, "learns_floor": model.floor > 0}
    return Space(model, tolerance=1e-12, learns_hops=bool(model.hops), **learns)


@LAYOUTS
@pytest.mark.parametrize(
    "shape",
    [
        {"link": "exp", "hops": (0.5, 1, 2), "floor": 0.1},
        {"link": "exp", "share": 0, "floor": 0.1},
        {"link": "linear", "least": 0.2, "share": 1},
    ],
)
def test_the_gradient_equals_finite_differences(layout, shape):
    tables, space = network_with_kinds(2, degree=4), learning(model_with_kinds(5, **shape))
    labels = per_query(tables)["labels"].set_index(["query", "node"])

    def loss_at(step):
        scored = labels.join(expected_scores(tables, space.model_at(space.start + step)))
        lists = (rows.to_numpy(float).T for _, rows in scored.groupby("query"))
        return np.mean([DEFINITIONS["listwise"](*own) for own in lists])

    loss, gradient, _ = gradient_of(layout(tables), space)
    assert loss == pytest.approx(loss_at(0), rel=1e-6)
    rng, is_own = np.random.default_rng(0), np.arange(len(gradient)) >= len(space.shared)
    for part in is_own, ~is_own:
        direction = rng.normal(size=len(gradient)) * part
        slope = (loss_at(1e-5 * direction) - loss_at(-1e-5 * direction)) / 2e-5
        assert abs(slope) > 1e-4
        assert gradient @ direction == pytest.approx(slope, rel=1e-4)


def test_a_sample_has_derivatives_for_its_own_kinds_alone():
    tables, space = network_with_kinds(), learning(model_with_kinds(5, link="exp"))
    by_query = [gradient_of(tables, space, np.array([query])) for query in range(6)]
    x, y, z = map(len, space.own)
    assert [size - 1 - len(space.shared) for *_, size in by_query] == [x, y, z, x, 0, 0]
    assert np.mean([own for _, own, _ in by_query], 0) == pytest.approx(
        gradient_of(tables, space)[1]
    )


def test_no_bit_depends_on_the_lanes_the_threads_or_the_queries_taken_at_once(monkeypatch):
    tables = network_with_kinds(queries=60, nodes=200)
    space = learning(model_with_kinds(5, link="exp", hops=(0.5, 1, 2), floor=0.1))
    monkeypatch.setattr(threads, "LEAST_SHARE", 1)

    def result(width, count, terms):
        monkeypatch.setattr(network, "_width_for", lambda *_: width)
        monkeypatch.setattr(oracles, "_MOST_TERMS", terms)
        with threads.using(count):
            return gradient_of(tables, space)[1].tolist()

    assert result(8, 1, 10**6) == result(8, 2, 10**6) == result(1, 2, 300)


def test_queries_that_get_the_shared_model_are_counted(caplog):
    caplog.set_level("INFO", "sprank")
    scores(source_of(network_with_kinds(queries=12)), model_with_kinds(0))
    assert (
        "2 queries without a kind and 2 queries of a kind new to it, such as 'new'" in caplog.text
    )
