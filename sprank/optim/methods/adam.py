"""Adam (Kingma and Ba) on the exact gradient, at a falling rate. It outputs its last iterate."""

from functools import partial
from typing import Literal, Self

import numpy as np

from sprank.arrays import Floats
from sprank.optim.objective import LossMonitor, Objective
from sprank.optim.options import THEORY, Options
from sprank.optim.search import Method, Preview, Search


class Adam(Method):
    name: Literal["adam"] = "adam"
    revision: Literal[1] = 1
    ignores = "lipschitz", "radius", "smoothing", "directions", "restarts", *THEORY

    steps: int = 200
    step_size: float = 0.05
    """The first rate, which falls to 0 in a straight line."""
    beta1: float = 0.9
    beta2: float = 0.999
    epsilon: float = 1e-8
    """Relative to the largest coordinate's root mean square, so f's scale does not matter."""
    gradient_cost: float = 2.4
    """A gradient takes as long as so many values."""
    step_work: float = 1.15e8
    samples_any_data: bool = True

    def for_full_precision(self) -> Self:
        return self.but(steps=5000)

    def run(self, search: Search) -> None:
        for first in search.starts(np.inf):
            self._descend(search, first)
            search.end_attempt()

    def preview(self, f: Objective, options: Options) -> Preview:
        return Preview(self.steps, partial(f.for_steps.gradient, f.start))

    def _descend(self, search: Search, x: Floats) -> None:
        f, first_rate = search.objective, search.options.step_size or self.step_size
        monitor = LossMonitor(f, self.steps, self.gradient_cost)
        mean, square = np.zeros(len(x)), np.zeros(len(x))
        for k in range(self.steps + 1):
            value, g = f.for_steps.gradient(x)
            search.report(x, monitor.read(k, x, value), self.steps - k)
            mean = self.beta1 * mean + (1 - self.beta1) * g
            square = self.beta2 * square + (1 - self.beta2) * g * g
            root = np.sqrt(square / (1 - self.beta2 ** (k + 1)))
            move = mean / (1 - self.beta1 ** (k + 1)) / (root + (self.epsilon * root.max() or 1.0))
            x = np.maximum(x - first_rate * (1 - k / self.steps) * move, f.lower)
