"""`minimize`: the methods on a plain Python function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sprank.arrays import Floats
from sprank.errors import InputError
from sprank.messages import python_api, warn_in_python
from sprank.optim.methods import method_for
from sprank.optim.methods.gradient_free import GradientFree
from sprank.optim.objective import Objective
from sprank.optim.options import Options
from sprank.optim.search import Method, SearchState, StopSearch
from sprank.options import OptimizerOptions, documents


@dataclass(frozen=True)
class Result:
    point: Floats
    value: float
    """The oracle's value at `point`, with the `l2` penalty."""
    history: Floats
    """The value at each iterate, from the start."""
    calls: int
    """How many times the function was called."""
    trouble: str | None = None
    """Why `point` is known not to be a minimum. It is also given as a RuntimeWarning."""


@documents(OptimizerOptions)
@python_api()
def minimize(
    function: Callable[[Floats, float], float],
    start: ArrayLike,
    *,
    lower: ArrayLike = -np.inf,
    gradient: Callable[[Floats], Floats] | None = None,
    **options: Any,
) -> Result:
    """Minimise `function(x, delta)`, which may be off by up to `delta`; 0 asks for its best.

    Iterates stay at or above `lower`. The methods "lbfgs" and "adam" need `gradient`.
    """
    chosen, first = Options.checked(options, "Bad options"), np.array(start, np.float64)
    bounds = np.broadcast_to(np.asarray(lower, np.float64), first.shape)
    if first.ndim != 1 or not len(first) or not (np.isfinite(first) & (first >= bounds)).all():
        raise InputError("The start must be a vector of finite numbers, none below `lower`.")
    method = method_for(chosen).for_full_precision()
    _warn_of_unused(method, chosen, has_gradient=gradient is not None)
    history: list[float] = []
    calls = 0

    def values(points: Floats, delta: float) -> Floats:
        nonlocal calls
        calls += len(points)
        found = np.array([function(point.copy(), delta) for point in points], np.float64)
        if not np.isfinite(found).all():
            raise InputError(f"The function is not finite at {points[~np.isfinite(found)][0]}.")
        return found

    def with_gradient(point: Floats) -> tuple[float, Floats]:
        if gradient is None:
            raise InputError(f"The method {method.name} needs a `gradient`.")
        slope = np.asarray(gradient(point.copy()), np.float64)
        if slope.size != point.size or not np.isfinite(slope).all():
            raise InputError(f"The gradient at {point} is not {len(point)} finite numbers.")
        return values(point[None], 0.0)[0], slope.ravel()

    def observe(step: SearchState) -> None:
        history.append(step.latest)
        if step.number >= method.limit(chosen):
            raise StopSearch

    search = method.search(Objective(values, with_gradient, first, bounds), chosen, observe)
    last, trouble = search.last, None
    if search.trouble:
        trouble = f"This is no minimum: {search.trouble}. Check that `gradient` is the function's."
        warn_in_python(trouble)
    return Result(last.point, last.value, np.array(history), calls, trouble)


def _warn_of_unused(method: Method, options: Options, has_gradient: bool) -> None:
    unused = [name for name in method.ignores if name in options.model_fields_set]
    if isinstance(method, GradientFree) and has_gradient:
        unused.append("gradient")
    if not isinstance(method, GradientFree) and options.seed and options.starts == 1:
        unused.append("seed")
    if unused:
        warn_in_python(f"The method {method.name} has no use for {', '.join(unused)}.")
