"""Values that can be compared, for steps that each see another sample."""

import math

from sprank.arrays import Floats
from sprank.optim.objective import Objective


class Yardstick:
    """Measures f at an attempt's first and last step, and between them as often as it may.

    `last` is the number of that step, and `cost` is what a step takes, in sampled values.
    """

    def __init__(self, f: Objective, last: int, cost: float, delta: float = 0.0) -> None:
        self._f, self._last, self._delta = f, last, delta
        self._every = max(1, math.ceil(f.spacing / cost))
        self._value = math.nan

    def read(self, step: int, x: Floats, seen: float) -> float:
        """The latest measured value. Without samples it is `seen`, the step's own value at x."""
        if not self._f.sampled:
            return seen
        if step % self._every == 0 or step == self._last:
            self._value = float(self._f.values(x[None], self._delta)[0])
        return self._value
