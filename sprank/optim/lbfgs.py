"""SciPy's L-BFGS-B on the exact gradient."""

from collections.abc import Callable

from sprank.optim.problem import Floats, Problem

MOST_STEPS = 500


def lbfgs(problem: Problem, first: Floats, report: Callable[[Floats, float, int], None]) -> None:
    """Call `report(iterate, value, steps left at most)` for `first` and after each iteration."""
    from scipy.optimize import Bounds, OptimizeResult, minimize  # a slow import

    gradient, left, unit = problem.gradient, MOST_STEPS, 0.0
    assert gradient is not None

    def scaled(point: Floats) -> tuple[float, Floats]:
        """SciPy's stopping rules are absolute for small values, so the first value is made 1."""
        nonlocal unit
        value, slope = gradient(point)
        if not unit:
            unit = abs(value) or 1.0
            report(first, value, left)
        return value / unit, slope / unit

    def iterated(intermediate_result: OptimizeResult) -> None:
        nonlocal left
        left -= 1
        report(intermediate_result.x.copy(), intermediate_result.fun * unit, left)

    minimize(
        scaled,
        first,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(problem.lower),
        callback=iterated,
        options={"maxiter": MOST_STEPS, "maxcor": 20, "ftol": 1e-7, "gtol": 1e-7},
    )
