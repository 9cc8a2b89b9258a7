"""The optimisers alone, on functions whose minimum is known."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from sprank import InputError
from sprank.optim import minimize
from sprank.optim.methods import METHODS, method_for
from sprank.optim.methods.gf2 import operation_count
from sprank.optim.methods.gradient_free import estimate
from sprank.optim.objective import Objective, random_state
from sprank.optim.options import Options

M = 4
CONVEX, STRONGLY_CONVEX = np.array([1, 0.5, 0.1, 0]), np.array([1, 0.7, 0.5, 0.4])
START = np.full(M, 0.5)  # at distance 1 from the minimum at 0


def quadratic(curvatures, noisy=False, seed=0):
    """With `noisy`, every value is off by the whole delta, up or down."""
    rng = np.random.default_rng(seed)
    return lambda x, delta: curvatures @ x**2 / 2 + noisy * delta * rng.choice([-1, 1])


def schedule(options, m, lipschitz, radius, accuracy):
    return METHODS[options.method].schedule(options.but(accuracy=accuracy), m, lipschitz, radius)


def steps_of(function, start, **options):
    steps = []
    problem = Objective(
        lambda points, delta: np.array([function(point, delta) for point in points]),
        None,
        np.array(start, float),
        np.full(len(start), -np.inf),
    )
    chosen = Options(**options)
    method_for(chosen).search(problem, chosen, steps.append)
    return steps


def test_the_papers_constants():
    run = schedule(Options(), 78, lipschitz=1.6e-4, radius=1, accuracy=6.9e-3)
    assert run.steps == 58
    assert run.smoothing == pytest.approx(1.00145, abs=1e-5)
    assert run.step_size == pytest.approx(10.016, abs=1e-3)
    assert run.delta == pytest.approx(2.768e-6, rel=1e-3)


def test_theorem_2s_count():
    m, lipschitz, eps, r, b = 78, 1.6e-4, 6.9e-3, 6, 0.1
    inside = (
        4 * (2 * r + b * (2 * r) ** 0.5) * 32 * m * (lipschitz * (m + 8)) ** 0.5 / eps**1.5 / 2**0.5
    )
    expected = 64 * m * 1000 * lipschitz / (0.15 * eps) * np.log(inside)
    gain = (2 * r) ** 0.5 * (2 * (2 * r) ** 0.5 + 2 * b)
    run = schedule(Options(), m, lipschitz, 1, eps)
    assert operation_count(run, 1000, 0.15, gain) == pytest.approx(expected)


def test_gf1s_defaults():
    steps = steps_of(quadratic(CONVEX), START, method="gf1")
    run = steps[0].schedule
    assert (len(steps), run.smoothing, run.goal.radius) == (11, 1, 1)
    assert run.step_size == pytest.approx(10)
    assert steps[-1].value == steps[-1].latest > steps[0].value  # the last iterate, not the best


def test_algorithm_3s_constants():
    run = schedule(Options(method="fast"), 10, lipschitz=3, radius=1, accuracy=0.01)
    assert run.steps == 4800
    assert run.smoothing**2 == pytest.approx(0.64 / (9 * (5 * 4800 + 64)))
    assert run.delta**2 == pytest.approx(0.04 * run.smoothing**2 / 4800)


def true_values(curvatures, seeds, **options):
    """[seed, step]: f at each iterate, under an oracle with noise of size delta."""
    rows = []
    for seed in range(seeds):
        noisy, asked = quadratic(curvatures, True, seed), []

        def function(x, delta, noisy=noisy, asked=asked):
            asked.append(curvatures @ x**2 / 2)
            return noisy(x, delta)

        run = steps_of(function, START, seed=seed, lipschitz=1, radius=1, **options)[0].schedule
        rows.append(asked[::2])
    return np.array(rows), run


@pytest.mark.slow
def test_theorem_1_on_a_convex_function():
    values, run = true_values(CONVEX, 12, accuracy=0.1)
    mu, delta, counts = run.smoothing, run.delta, np.arange(1, run.steps + 2)
    bound = 8 * M / counts + mu**2 * (M + 8) / 8 + 8 * delta * M / mu + delta**2 * M / mu**2
    assert (values.mean(axis=0).cumsum() / counts <= bound).all()
    assert bound[-1] <= 0.1 < values[0, 0]


@pytest.mark.slow
def test_theorem_1_on_a_strongly_convex_function():
    tau = 0.4
    values, run = true_values(STRONGLY_CONVEX, 12, accuracy=0.001, strong_convexity=tau)
    mu, delta = run.smoothing, run.delta
    floor = (
        mu**2 * (M + 8) / (4 * tau) + 16 * M * delta / (tau * mu) + 2 * M * (delta / mu) ** 2 / tau
    )
    bound = (floor + (1 - tau / (16 * M)) ** np.arange(run.steps + 1) * (1 - floor)) / 2
    assert (values.mean(axis=0) <= bound).all()
    assert bound[-1] <= 0.001


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gf2", "fast"])
def test_a_confidence_level_regularises_and_takes_more_steps(method):
    given = {"method": method, "lipschitz": 1, "radius": 1, "accuracy": 0.1}
    plain = schedule(Options(regularize=True, **given), M, 1, 1, 0.1)
    sure = schedule(Options(failure_prob=0.1, **given), M, 1, 1, 0.1)
    assert sure.penalty == plain.penalty == 0.05
    assert sure.steps > plain.steps
    point = minimize(quadratic(CONVEX, noisy=True), START, failure_prob=0.1, **given).point
    assert CONVEX @ point**2 / 2 < 0.01
    assert point[3] == pytest.approx(0.5, abs=0.1)  # only the penalty holds this one


@pytest.mark.slow
@pytest.mark.parametrize("tau", [0, 0.001])
def test_the_fast_method_is_ahead_on_an_ill_conditioned_quadratic(tau):
    function = quadratic(np.geomspace(1, 0.001, M))
    given = {"lipschitz": 1, "radius": 1, "accuracy": 1e-6, "steps": 3000, "strong_convexity": tau}
    fast, plain = (minimize(function, START, method=m, **given).value for m in ("fast", "gf2"))
    assert fast < plain / 10


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gf2", "fast"])
def test_restarts_find_a_far_minimum_without_any_constant(method):
    steps = steps_of(lambda x, _: 1000 + ((x - 20) ** 2).sum(), [0, 0, 0], method=method)
    radii = sorted({step.schedule.goal.radius for step in steps})
    assert steps[-1].point == pytest.approx(20, abs=0.5)
    assert len(radii) > 3
    assert np.diff(np.log2(radii)) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "given",
    [
        {"method": "gf2", "lipschitz": 0.01},
        {"method": "fast", "lipschitz": 0.01},
        {"method": "gf1", "steps": 200, "smoothing": 0.01},
    ],
)
def test_restarts_recover_from_a_step_that_is_far_too_long(given):
    function = quadratic(STRONGLY_CONVEX)
    alone = minimize(function, START, radius=1, restarts="none", **given)
    doubled = minimize(function, START, radius=1, restarts="lipschitz", **given)
    assert doubled.value < 0.01 < np.median(alone.history)


def test_gf1_can_double_its_radius():
    given = {"method": "gf1", "steps": 300, "step_size": 0.05, "smoothing": 0.01}
    alone, doubled = (
        minimize(lambda x, _: ((x - 5) ** 2).sum(), [0, 0], restarts=kind, **given).point
        for kind in ("none", "radius")
    )
    assert np.linalg.norm(alone) == pytest.approx(2)
    assert doubled == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize("method", ["gf2", "lbfgs"])
@pytest.mark.filterwarnings("ignore:.* has no use for gradient")
def test_multi_start_leaves_a_local_minimum(method):
    def wells(x, _):
        return (x[0] * (x[0] - 1.3)) ** 2 - 0.01 * x[0]

    given = {"method": method, "gradient": lambda x: 2 * x * (x - 1.3) * (2 * x - 1.3) - 0.01}
    given |= {"lipschitz": 10, "radius": 1, "smoothing": 0.01} if method == "gf2" else {}
    assert minimize(wells, [0.0], **given).point[0] < 0.1
    assert minimize(wells, [0.0], starts=6, **given).point[0] > 1.2


def test_more_directions_need_fewer_round_trips():
    function, start = quadratic(np.ones(16)), np.full(16, 0.25)
    given = {"lipschitz": 1, "radius": 1, "accuracy": 1e-4, "steps": 60}
    one, eight = (minimize(function, start, directions=k, **given) for k in (1, 8))
    assert (one.calls, eight.calls) == (61 * 2, 61 * 9)
    assert eight.value < one.value / 10


def test_l2_pulls_toward_the_start():
    given = {"method": "lbfgs", "gradient": lambda x: x - 3, "l2": 1}
    assert minimize(lambda x, _: ((x - 3) ** 2).sum() / 2, [1.0], **given).point == pytest.approx(2)


@pytest.mark.parametrize("method", ["gf1", "gf2", "fast", "lbfgs"])
@pytest.mark.filterwarnings("ignore:.* has no use for gradient")
def test_answers_keep_to_the_bounds(method):
    result = minimize(
        lambda x, _: x.sum(), [1, 1], lower=[0, 0.5], method=method, gradient=np.ones_like
    )
    assert (result.point >= [0, 0.5]).all()
    assert result.value < 2


def test_steps_only_cut_the_schedule_short():
    short, long = (minimize(quadratic(CONVEX), START, steps=n).history for n in (5, 1500))
    assert (len(short), len(long)) == (6, 1501)
    assert np.array_equal(short, long[:6])


@pytest.mark.slow
@given(st.integers(0, 10**6), st.floats(0.1, 4))
def test_projection_equals_a_general_solvers(seed, radius):
    rng = np.random.default_rng(seed)
    start, point = rng.random(5) * (rng.random(5) < 0.8), rng.normal(0, 3, 5)
    lower = np.where(rng.random(5) < 0.8, 0, -np.inf)
    expected = scipy.optimize.minimize(
        lambda x: ((x - point) ** 2).sum(),
        start,
        bounds=scipy.optimize.Bounds(lower),
        constraints={"type": "ineq", "fun": lambda x: radius**2 - ((x - start) ** 2).sum()},
        tol=1e-12,
    ).x
    assert Objective(None, None, start, lower).project(point, radius) == pytest.approx(
        expected, abs=1e-4
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lipschitz": -1}, "lipschitz should be greater"),
        ({"radius": float("nan")}, "radius should be a finite"),
        ({"lipshitz": 1}, "unknown key 'lipshitz'"),
        ({"method": "lbfgs"}, "needs a `gradient`"),
        ({"method": "lbfgs", "radius": 1}, "no use for radius"),
        ({"method": "newton"}, "no method 'newton'"),
        ({"lower": 1}, "none below"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(InputError, match=cause):
        minimize(quadratic(CONVEX), START, **options)


def test_a_function_that_is_not_finite_is_reported():
    with pytest.raises(InputError, match="not finite at"):
        minimize(lambda x, _: np.nan, START)


@pytest.mark.slow
def test_lemma_2():
    """The estimate's second moment and its bias, under noise that is as harmful as it may be."""
    run, random = replace(schedule(Options(), M, 1, 1, 0.1), delta=0.001), random_state(0)

    def values(points, delta):
        return (points**2) @ CONVEX / 2 + delta * np.sign((points - START) @ START)

    problem = Objective(values, None, START, np.full(M, -np.inf))
    estimates = np.array([estimate(problem, run, START, random)[1] for _ in range(20_000)])
    gradient, mu = CONVEX * START, run.smoothing
    second_moment = (M * mu) ** 2 + 4 * M * gradient @ gradient + 8 * (run.delta * M / mu) ** 2
    assert (estimates**2).sum(axis=1).mean() <= second_moment
    assert np.linalg.norm(estimates.mean(axis=0) - gradient) <= run.delta * M / mu


def test_restarts_end_where_doubling_cannot_help():
    assert steps_of(lambda x, _: 1 + 1e-15 * np.sin(1e6 * x[0]), START)[-1].attempt == 1
    assert steps_of(quadratic(CONVEX), START, step_size=50, radius=1)[-1].attempt == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [1e-12, 1, 1e9])
@pytest.mark.parametrize("start", [[5, 5], [-50, 80], [-1.2, 1] * 10, [1, 1]])
@pytest.mark.lowest
def test_lbfgs_reaches_the_minimum_whatever_the_first_value(start, size):
    given = {"method": "lbfgs", "gradient": lambda x: size * scipy.optimize.rosen_der(x)}
    result = minimize(lambda x, _: size * scipy.optimize.rosen(x), start, **given)
    assert result.point == pytest.approx(1, abs=1e-3)
    assert result.trouble is None


@pytest.mark.parametrize("wrong", [np.negative, lambda slope: slope[::-1], lambda slope: slope + 9])
def test_a_wrong_gradient_is_reported(wrong):
    given = {"method": "lbfgs", "gradient": lambda x: wrong(scipy.optimize.rosen_der(x))}
    with pytest.warns(RuntimeWarning, match="Check that `gradient`"):
        result = minimize(lambda x, _: scipy.optimize.rosen(x), [5, 5], **given)
    assert "no minimum" in result.trouble


@pytest.mark.parametrize("slope", [[1.0], [np.nan, 1.0]])
def test_a_gradient_that_is_no_vector_of_numbers_is_refused(slope):
    with pytest.raises(InputError, match="not 2 finite numbers"):
        minimize(lambda x, _: x @ x, [5, 5], method="lbfgs", gradient=lambda _: slope)


def test_lbfgs_limits_blas_only_in_scipys_own_code(monkeypatch):
    def counts():
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    def function(x, _):
        outside.append(counts())
        return ((x - 3) ** 2).sum()

    def spied(*arguments, **options):
        inside.append(counts())
        return real(*arguments, **options)

    inside, outside, real = [], [], scipy.optimize.minimize
    monkeypatch.setattr(scipy.optimize, "minimize", spied)
    with threadpool_limits(3, "blas"):
        minimize(function, [0.0], method="lbfgs", gradient=lambda x: 2 * (x - 3))
        assert inside == [{1}]
        assert all(own == {3} for own in (*outside, counts()))
