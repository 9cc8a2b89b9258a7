"""SciPy's L-BFGS-B on the exact gradient."""

from collections.abc import Callable

from sprank.optim.problem import Floats, Problem

MOST_STEPS = 500


def lbfgs(
    problem: Problem, first: Floats, report: Callable[[Floats, float, int], None], thorough: bool
) -> str | None:
    """Call `report(iterate, value, steps left at most)` for `first` and after each iteration.

    Returns why it stopped, if not at a minimum. Training needs only a share of the first value's
    digits; a `thorough` run goes on while the value falls at all.
    """
    from scipy.optimize import Bounds, OptimizeResult, minimize  # a slow import

    most, tolerance = (15_000, 0.0) if thorough else (MOST_STEPS, 1e-7)
    gradient, left, unit, steepest = problem.gradient, most, 0.0, 0.0
    assert gradient is not None

    def scaled(point: Floats) -> tuple[float, Floats]:
        """SciPy's stopping rules are absolute for small values, so the first value is made 1."""
        nonlocal unit, steepest
        value, slope = gradient(point)
        if not unit:
            unit, steepest = abs(value) or 1.0, abs(slope).max()
            report(first, value, left)
        return value / unit, slope / unit

    def iterated(intermediate_result: OptimizeResult) -> None:
        nonlocal left
        left -= 1
        report(intermediate_result.x.copy(), intermediate_result.fun * unit, left)

    end = minimize(
        scaled,
        first,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(problem.lower),
        callback=iterated,
        options={"maxiter": most, "maxcor": 20, "ftol": tolerance, "gtol": tolerance},
    )
    if end.status == 1:
        return f"L-BFGS had not converged after {end.nit:,} steps"
    downhill = abs(end.jac[(end.x > problem.lower) | (end.jac < 0)]).max(initial=0)
    if downhill > 1e-6 * max(steepest / unit, 100 * abs(end.fun)):
        return f"after {end.nit:,} steps, L-BFGS found no lower value where the gradient points"
    return None
