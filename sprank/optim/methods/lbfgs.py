"""SciPy's L-BFGS-B on the exact gradient. It outputs its last iterate."""

from functools import partial
from typing import Literal, Self

import numpy as np

from sprank.arrays import Floats
from sprank.optim import blas
from sprank.optim.objective import Objective
from sprank.optim.options import THEORY, Options
from sprank.optim.search import Method, Preview, Search


class Lbfgs(Method):
    name: Literal["lbfgs"] = "lbfgs"
    revision: Literal[1] = 1
    ignores = "lipschitz", "radius", "smoothing", "step_size", "directions", "restarts", *THEORY
    resamples = False

    most_steps: int = 500
    memory: int = 20
    tolerance: float = 1e-7
    """On the fall in a step and on the gradient, each as a fraction of the first value."""
    step_work: float = 4.4e8
    assured_steps: int = 80
    """The steps that it may take, whatever they cost."""
    limits_blas: bool = True
    """False in runs that were stored without it: BLAS's threads change a step's last bits."""

    def for_full_precision(self) -> Self:
        return self.but(most_steps=15_000, tolerance=0.0)

    def run(self, search: Search) -> None:
        for first in search.starts(np.inf):
            search.end_attempt(self._descend(search, first))

    def preview(self, f: Objective, options: Options) -> Preview:
        return Preview(self._steps(f), partial(f.gradient, f.start))

    def _steps(self, f: Objective) -> int:
        return self.affordable(f, 1, self.assured_steps, self.most_steps)

    def _descend(self, search: Search, first: Floats) -> str | None:
        """Returns why it stopped, if not at a minimum."""
        from scipy.optimize import Bounds, OptimizeResult, minimize  # a slow import

        f, left, unit, steepest = search.objective, self._steps(search.objective), 0.0, 0.0
        limit = int(self.limits_blas)

        @blas.limited(-limit)
        def scaled(point: Floats) -> tuple[float, Floats]:
            """SciPy's stopping rules are absolute for small values, so the first is made 1."""
            nonlocal unit, steepest
            value, slope = f.gradient(point)
            if not unit:
                unit, steepest = abs(value) or 1.0, abs(slope).max()
                search.report(first, value, left)
            return value / unit, slope / unit

        @blas.limited(-limit)
        def step(intermediate_result: OptimizeResult) -> None:
            nonlocal left
            left -= 1
            search.report(intermediate_result.x.copy(), intermediate_result.fun * unit, left)

        tolerances = {"ftol": self.tolerance, "gtol": self.tolerance}
        rules, bounds = {"maxiter": left, "maxcor": self.memory, **tolerances}, Bounds(f.lower)
        with blas.limited(limit):
            end = minimize(
                scaled, first, (), "L-BFGS-B", jac=True, bounds=bounds, callback=step, options=rules
            )
        if end.status == 1:
            return f"L-BFGS had not converged after {end.nit:,} steps"
        downhill = abs(end.jac[(end.x > f.lower) | (end.jac < 0)]).max(initial=0)
        if downhill > 1e-6 * max(steepest / unit, 100 * abs(end.fun)):
            return f"after {end.nit:,} steps, L-BFGS found no lower value where the gradient points"
        return None
