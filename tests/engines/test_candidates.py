"""Each query's own candidates, on both engines: rankings, losses, gradients and rivals."""

import numpy as np
import pytest

from sprank.engines.losses import Loss
from sprank.engines.scores import scores
from sprank.evaluation.comparison import Rules
from sprank.evaluation.metrics import Metric
from sprank.evaluation.rivals import Pool, SingleFeature, measure_feature
from sprank.losses import LOSSES
from sprank.model.space import Space
from tests.candidates import LAYOUTS, candidate_rows, expected_ranking, with_candidates
from tests.data import dense_scores, loaded, source_of
from tests.engines.test_floor import assert_same_bits_on_any_lanes_and_threads, engine_on, floored
from tests.engines.test_losses import DEFINITIONS
from tests.networks import random_network, written_out

pytestmark = pytest.mark.slow

FLOORS = pytest.mark.parametrize("floor", [0.0, 0.2])


def sparse(seed=3, nodes=150, queries=10):
    return with_candidates(random_network(seed, nodes, 1.2, queries, (2, 0, 1)), seed)


@LAYOUTS
@FLOORS
@pytest.mark.parametrize("hops", [(), pytest.param((0, 1, 0.5), marks=pytest.mark.slow)])
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_ranking_is_the_dense_scores_filtered(layout, floor, hops, seed):
    tables, model = sparse(seed, 50), floored(floor=floor, hops=hops)
    expected = expected_ranking(tables, model)
    if layout is dict:
        allowing = tables["candidates"].query("candidate")["query"]
        expected = expected[(expected["score"] > 0) | expected["query"].isin(allowing)]
    whole, *heads = (
        scores(source_of(layout(tables)), model, top=top, tolerance=1e-11).to_pandas()
        for top in (None, 1, 7)
    )
    assert (whole["score"] == 0).any() == (floor == 0)
    assert whole.pop("score").tolist() == pytest.approx(expected.pop("score").tolist(), abs=1e-9)
    assert whole.to_numpy().tolist() == expected.to_numpy().tolist()
    for top, head in zip((1, 7), heads, strict=True):
        assert head.drop(columns="score").equals(whole[whole["rank"] <= top].reset_index(drop=True))


def by_definition(name, grades, values):
    """`top` sees the best 100, and all scores may be 0."""
    if name == "top":
        values = values * (values > np.sort(np.append(values, np.zeros(101)))[-101])
    return DEFINITIONS[name](grades, values + 1e-100)


def learning(floor, hops=()):
    model = floored(floor=floor, hops=hops)
    return Space(model, tolerance=1e-12, learns_power=True, learns_floor=floor > 0)


@LAYOUTS
@FLOORS
@pytest.mark.parametrize(("unjudged", "hops"), [("zero", ()), ("zero", (1, 1, 0.5)), ("skip", ())])
@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_and_its_gradient_see_only_candidates(name, unjudged, hops, floor, layout):
    tables, space = sparse(), learning(floor, hops)
    whole, graded = written_out(tables), candidate_rows(tables)
    graded = graded if unjudged == "zero" else graded.merge(tables["labels"])
    engine, queries = engine_on(layout(tables), space, Loss(name, unjudged=unjudged))

    def loss_at(step):
        rows = whole["nodes"].assign(score=dense_scores(whole, space.model_at(space.start + step)))
        lists = {
            q: own[["label", "score"]].to_numpy(float).T
            for q, own in rows.merge(graded).groupby("query")
        }
        losses = {q: by_definition(name, *own) for q, own in lists.items() if np.ptp(own[0])}
        return np.array([losses.get(query, 0.0) for query in engine.batch.queries.to_pylist()])

    found = engine.gradients(queries, space.start, 1e-12)
    assert found[:, 0] == pytest.approx(loss_at(0), rel=1e-6)
    assert found[:, :1] == pytest.approx(engine.losses(queries, space.start[None], 1e-12))
    assert found[:, 0] == pytest.approx(engine.score(queries, space.start, 1e-12, False, 3).losses)
    direction = np.random.default_rng(0).normal(size=len(space.start))
    slopes = (loss_at(1e-5 * direction) - loss_at(-1e-5 * direction)) / 2e-5
    assert np.abs(slopes).max() > 1e-9
    assert found[:, 1:] @ direction == pytest.approx(slopes, rel=1e-4, abs=1e-8)


@FLOORS
@pytest.mark.parametrize("name", LOSSES)
def test_no_bit_depends_on_the_lanes_the_threads_or_the_other_queries(name, floor, monkeypatch):
    tables, space = sparse(nodes=300, queries=19), learning(floor)
    assert_same_bits_on_any_lanes_and_threads(tables, space, name, monkeypatch)


def test_with_a_floor_an_allow_list_spares_a_loss_the_pass_over_all_nodes():
    space = learning(0.2, (1, 1, 1))
    engine, _ = engine_on(sparse(nodes=5000), space, Loss("hinge", unjudged="zero"))
    assert engine.gradients(np.array([0]), space.start, 1e-8)[0, 0] > 0
    assert 12 <= engine._memory().walks.used[0] < 100


@LAYOUTS
@pytest.mark.parametrize("feature", ["f0", "s0"])
def test_a_single_feature_ranks_only_candidates(layout, feature):
    tables = sparse(nodes=20)
    rows = candidate_rows(tables).merge(written_out(tables)["nodes"])
    rows = rows[rows["seed"]] if (layout, feature) == (dict, "s0") else rows
    rows = rows.sort_values([feature, "node"], ascending=False)
    expected = rows["label"].gt(0) / (rows.groupby("query").cumcount() + 1)
    expected = expected.groupby(rows["query"]).max()
    with loaded(layout(tables)) as dataset:
        rules = Rules(unjudged="zero", metrics=(Metric("mrr"),))
        found = measure_feature(dataset, SingleFeature(feature), np.ones(10, bool), rules)[:, 1]
        expected = expected.reindex(dataset.queries, fill_value=0)
    assert expected.any()
    assert np.nan_to_num(found) == pytest.approx(expected.to_numpy())


@LAYOUTS
def test_a_rivals_pool_and_the_pairs_have_only_candidates(layout):
    tables = sparse(nodes=40)
    grades = candidate_rows(tables).groupby("query")["label"]
    pairs = grades.agg(lambda own: np.greater.outer(*[own.to_numpy()] * 2).sum())
    with loaded(layout(tables)) as dataset:
        sizes = np.diff(Pool.of(dataset, Rules(unjudged="zero")).starts)
        assert (
            dataset.pairs("zero").tolist() == pairs.reindex(dataset.queries, fill_value=0).tolist()
        )
        most = grades.size().reindex(dataset.queries, fill_value=0)
    assert (sizes <= most).all()
    assert sizes[::2].tolist() == most[::2].tolist()
