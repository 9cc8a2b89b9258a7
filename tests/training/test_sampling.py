"""`--batch`: steps on samples of the queries, with values on a yardstick."""

from collections import Counter
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from sprank.datasets.dataset import PerQueryDataset
from sprank.engines.per_query import PerQueryEngine
from sprank.optim.methods import METHODS
from sprank.optim.objective import Objective
from sprank.optim.options import Options
from sprank.training.recipe import Recipe
from sprank.training.session import Session
from sprank.training.splits import Sampling
from tests.data import loaded, random_tables
from tests.training.runs import result


@pytest.fixture(scope="module")
def dataset():
    """Its first query has no pairs."""
    tables = random_tables(queries=40, nodes=16)
    tables["labels"].loc[tables["labels"]["query"] == "q0", "label"] = 1
    with loaded(tables) as dataset:
        yield dataset


def stage_of(dataset, count=40, **flags):
    return Recipe.of(flags).stage(dataset, np.arange(40) < count, Session())


@pytest.fixture
def calls(monkeypatch):
    """What the engine is asked: the queries, the number of points, and its space's tolerance."""
    seen = []

    def watch(name):
        real = getattr(PerQueryEngine, name)

        def watched(engine, queries, phis, tolerance):
            numbers = tuple(engine.batch.numbers[queries])
            seen.append((numbers, len(np.atleast_2d(phis)), engine._space.tolerance))
            return real(engine, queries, phis, tolerance)

        monkeypatch.setattr(PerQueryEngine, name, watched)

    watch("losses")
    watch("gradients")
    return seen


def test_every_subset_is_drawn_as_often():
    sampling = Sampling(np.array([1, 3, 4, 8, 9]), 2, 5, seed=0)
    counts = Counter(tuple(sampling.for_call(call)) for call in range(2000))
    assert counts.keys() == set(combinations([1, 3, 4, 8, 9], 2))
    assert all(150 < count < 250 for count in counts.values())
    assert sampling.fixed.tolist() == [1, 3, 4, 8, 9]


@pytest.mark.slow
def test_both_points_share_a_sample_and_values_come_from_one_yardstick(dataset, calls):
    stage = stage_of(dataset, 38, method="gf1", steps=90, step_size=1, batch=2)
    stage.run()
    steps = [queries for queries, points, _ in calls if points == 2]
    measured = [queries for queries, points, _ in calls if points == 1]
    assert (len(steps), {len(queries) for queries in steps}) == (91, {2})
    assert len(set(steps)) > 70
    assert set().union(*steps) <= set(range(1, 38))
    assert (len(measured), len(set(measured)), len(measured[0])) == (4, 1, 32)
    changes = np.flatnonzero(np.diff(stage.session.history()["loss"].to_numpy())) + 1
    assert changes.tolist() == [40, 80, 90]


@pytest.mark.slow
def test_lbfgs_keeps_one_sample_which_follows_the_seed(dataset, calls):
    for seed in (0, 1):
        stage_of(dataset, method="lbfgs", batch=5, seed=seed).run(steps=3)
    assert [len(queries) for queries, _, _ in set(calls)] == [5, 5]


@pytest.mark.slow
def test_the_mean_over_all_samples_is_the_full_loss_and_gradient(dataset, monkeypatch):
    weights = {query: float(place % 4) for place, query in enumerate(dataset.queries, 1)}
    flags = {"method": "adam", "query_weights": weights}
    subsets = list(combinations([1, 2, 4, 5, 6], 2))
    monkeypatch.setattr(Sampling, "for_call", lambda _, call: np.array(subsets[call]))
    with stage_of(dataset, 7, **flags).objective() as f:
        full = np.hstack(f.gradient(f.start))
    stage = stage_of(dataset, 7, batch=2, **flags)
    assert stage.pool.tolist() == [1, 2, 4, 5, 6]
    with stage.objective() as f:
        estimates = np.array([np.hstack(f.sampled.gradient(f.start)) for _ in subsets])
    assert estimates[:, 0].std() > 0.1 * full[0]
    assert estimates.mean(axis=0) == pytest.approx(full, rel=1e-10)


def test_the_penalty_is_in_sampled_steps_too():
    flat = Objective(None, lambda x: (0.0, 0 * x), np.zeros(1), np.zeros(1))
    f = Objective(None, None, flat.start, flat.lower, sampled=flat).penalised(4)
    assert np.hstack(f.for_steps.gradient(np.array([3.0]))).tolist() == [18, 12]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_batch_of_all_queries_is_no_batch(dataset, method):
    models = [stage_of(dataset, method=method, batch=n).run(steps=5) for n in (None, 0, 39, 99, 38)]
    assert [model == models[0] for model in models] == [True] * 4 + [False]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_each_method_lowers_the_full_loss(dataset, method):
    flags = {"steps": 150, "step_size": 1} if method == "gf1" else {}
    model = stage_of(dataset, method=method, batch=8, **flags).run(steps=150)
    with stage_of(dataset).objective() as f:
        space = stage_of(dataset).space
        end = [model.weights[block][name] for block, name in space.names]
        before, after = f.values(np.array([f.start, end]), 0.0)
    assert after < 0.8 * before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "first", "then"),
    [
        ("--seed 4", 13, 30),
        ("--method gf1 --step-size 0.1 --starts 2", 3, 14),
        ("--method fast", 12, 30),
        ("--method lbfgs", 2, 8),
        ("--method adam --starts 2 --l2 0.01", 205, 230),
    ],
)
def test_a_stop_and_a_resume_change_nothing(sprank, data, run, undisturbed, flags, first, then):
    flags = "--batch", 2, *flags.split()
    sprank("train", data, "--out", run, "--steps", first, *flags)
    said = sprank("train", "--out", run, "--resume", "--steps", then).err
    assert "Resuming from step" in said
    assert "taken again" not in said
    assert result(run) == undisturbed("--steps", then, *flags)
    assert pd.read_csv(run / "history.csv")["loss"].nunique() > 2


@pytest.mark.parametrize(
    ("method", "work", "count", "is_network", "size"),
    [
        ("gf2", 1_700_000, 24_000, True, 8),
        ("adam", 1_700_000, 24_000, True, 64),
        ("lbfgs", 1_700_000, 24_000, True, 256),
        ("gf2", 24_000, 400, True, 80),
        ("adam", 24_000, 400, True, 400),
        ("gf2", 10**9, 3, True, 3),
        ("adam", 1_700_000, 24_000, False, 64),
        *((name, 1_700_000, 24_000, False, 24_000) for name in ("gf1", "gf2", "fast", "lbfgs")),
    ],
)
def test_the_size_rule(method, work, count, is_network, size):
    assert METHODS[method].sample_size(np.full(count, work), is_network) == size


@pytest.mark.parametrize(("work", "attempts"), [(1e3, 4), (1e9, 2), (1e12, 1)])
def test_costly_samples_get_few_attempts(work, attempts):
    def slope(points, _):  # it has no minimum, so the restarts never settle
        return points[:, 0]

    line = Objective(slope, None, np.zeros(1), np.full(1, -np.inf))
    f = Objective(slope, None, line.start, line.lower, line, 10, work)
    method = METHODS["gf2"].but(fewest_steps=1, steps_per_weight=6)
    assert method.search(f, Options(), lambda _: None).last.attempt + 1 == attempts


@pytest.mark.parametrize(
    ("flags", "size", "tolerance"),
    [({}, 8, 1e-4), ({"tolerance": 1e-6}, 8, 1e-6), ({"batch": 0}, 39, None)],
)
def test_a_large_network_is_sampled_unasked(dataset, calls, monkeypatch, flags, size, tolerance):
    stage = stage_of(dataset, **flags)
    _ = stage.space, stage.pool  # found while the data is still what it is
    monkeypatch.setattr(PerQueryDataset, "limits_work", True)
    monkeypatch.setattr(PerQueryDataset, "approximate", True)
    monkeypatch.setattr(PerQueryDataset, "work", property(lambda _: np.full(40, 10**6)))
    stage.run(steps=1)
    assert (len(calls[-1][0]), calls[-1][2]) == (size, tolerance)


@pytest.mark.slow
def test_a_chosen_batch_is_announced(sprank, data, run, monkeypatch):
    flags = "train", data, "--out", run, "--method", "adam", "--steps", 2, "--overwrite"
    assert "--batch" not in sprank(*flags).err
    monkeypatch.setitem(METHODS, "adam", METHODS["adam"].but(step_work=1))
    assert "a new sample of 8 queries" in sprank(*flags).err


@pytest.mark.slow
def test_gf2_says_when_it_stops_before_a_second_measurement(sprank, data, run):
    flags = "train", data, "--out", run, "--batch", 2, "--resume", "--steps"
    assert "still the start" in sprank(*flags, 12).err
    assert "still the start" not in sprank(*flags, 13).err


def test_a_dry_run_shows_the_batch_and_times_a_sampled_step(sprank, data, calls):
    assert "3 of 10 queries" in sprank("train", data, "--dry-run", "--batch", 3).out
    assert {len(queries) for queries, _, _ in calls} == {3}


@pytest.mark.slow
def test_an_experiment_can_ask_for_adam(sprank, data, run):
    assert "adam" in sprank("experiment", data, "--out", run, "--rankers", "adam", "--steps", 3).out
