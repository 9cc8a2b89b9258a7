"""The one loop: runs of a method, joined by the paper's restarts and by multi-start.

A search is a pure function of its options and of the oracle's answers. Whoever stores those
answers can therefore resume it, by playing them back.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sprank.errors import InputError
from sprank.optim.guess import Guess, first_guess, natural_radius
from sprank.optim.lbfgs import lbfgs
from sprank.optim.methods import accelerate, descend
from sprank.optim.options import Options
from sprank.optim.problem import Floats, Problem, directions, randomness
from sprank.optim.schedule import Schedule

_MOST_RUNS = 24
_NOISE = 1e-9
_SETTLED = 0.02
"""Without a given accuracy, a run that adds less than this share of the gain is the last."""


@dataclass(frozen=True)
class Step:
    """The state of a search after an iterate's value has become known."""

    number: int
    """From 0, through all runs."""
    run: int
    first: bool
    """Whether this step begins its run."""
    left: int
    """The steps that remain in this run."""
    latest: float
    point: Floats
    """The answer, were the search to end here."""
    value: float
    schedule: Schedule | None


class Halt(Exception):
    """Raised by an observer to end the search at the step that it was shown."""


class Search:
    def __init__(
        self,
        problem: Problem,
        options: Options,
        observe: Callable[[Step], None],
        thorough: bool = False,
    ) -> None:
        self.thorough = thorough
        self.trouble: str | None = None
        """Why the run that gave the answer stopped short of a minimum, if that is known."""
        self.problem, self.options, self.observe = problem.penalised(options.l2), options, observe
        self.last = Step(-1, -1, True, 0, np.inf, problem.start, np.inf, None)
        self._runs = 0
        self._best = problem.start, np.inf
        """The best output of the runs that have ended."""

    def run(self) -> Step:
        with suppress(Halt):
            if self.options.method == "lbfgs":
                for first in self._firsts(np.inf):
                    trouble = lbfgs(self.problem, first, self._report, self.thorough)
                    self.trouble = trouble if self.last.value < self._best[1] else self.trouble
                    self._end_run()
            else:
                guess = first_guess(self.problem, self.options)
                for first in self._firsts(2 * guess.radius):
                    self._restart(first, guess)
        return self.last

    def _firsts(self, reach: float) -> list[Floats]:
        """Multi-start: the start itself, then random points around it."""
        problem, options = self.problem, self.options
        rays = directions(randomness(options.seed, 1), options.starts - 1, len(problem.start))
        others = problem.start + min(2 * natural_radius(problem), reach) * rays
        return [problem.start, *(problem.project(point, reach) for point in others)]

    def _restart(self, point: Floats, guess: Guess) -> None:
        """Section 5's restarts, each from the best point yet.

        R doubles while the answer presses on the ball and gains by it. Otherwise L doubles, which
        halves the step. The loss has settled when a run gains little and does not swing either.
        """
        options, origin = self.options, None
        for attempt in range(_MOST_RUNS):
            run = guess.schedule(options, len(point))
            values, output, value = self._run(run, point)
            origin = values[0] if origin is None else origin
            gain, swing = values[0] - value, np.median(values[len(values) // 2 :]) - values.min()
            progress = origin - min(value, values[0])
            enough = options.accuracy or max(_SETTLED * progress, _NOISE * abs(origin))
            point = output if gain > 0 else point
            pressed = self.problem.distance(point) > 1.8 * guess.radius
            if options.doubles("radius") and pressed and gain > enough:
                guess = replace(guess, radius=2 * guess.radius)
            elif options.doubles("lipschitz") and (max(gain, swing) > enough or not attempt):
                guess = replace(guess, lipschitz=2 * guess.lipschitz)
            else:
                return

    def _run(self, run: Schedule, first: Floats) -> tuple[Floats, Floats, float]:
        """One run's values, and its output with that output's value."""
        method = accelerate if self.options.method == "fast" else descend
        random = randomness(self.options.seed, 2, self._runs)
        values: list[float] = []
        output = first, np.inf
        for point, value in method(self.problem, run, first, random):
            if self.options.method != "gf2" or value < output[1]:
                output = point, value
            self._report(*output, run.steps - len(values), value, run)
            values.append(value)
        self._end_run()
        return np.array(values), *output

    def _report(
        self,
        point: Floats,
        value: float,
        left: int,
        latest: float | None = None,
        run: Schedule | None = None,
    ) -> None:
        answer = self._best if self._best[1] <= value else (point, value)
        latest = value if latest is None else latest
        first = self.last.run != self._runs
        self.last = Step(self.last.number + 1, self._runs, first, left, latest, *answer, run)
        self.observe(self.last)

    def _end_run(self) -> None:
        self._best = self.last.point, self.last.value
        self._runs += 1


def step_limit(options: Options) -> float:
    """The step at which `steps` cuts the schedule short."""
    return np.inf if options.steps is None or options.method == "gf1" else options.steps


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


def minimize(
    function: Callable[[Floats, float], float],
    start: ArrayLike,
    *,
    lower: ArrayLike = -np.inf,
    gradient: Callable[[Floats], Floats] | None = None,
    **options: Any,
) -> Result:
    """Minimise `function(x, delta)`, which may be off by up to `delta`; 0 asks for its best.

    `options` are the optimisation flags of `sprank train`: `method`, `steps`, `seed`, `lipschitz`
    (L), `radius` (R), `accuracy` (epsilon), `smoothing` (mu), `step_size` (h), `strong_convexity`
    (tau), `regularize`, `failure_prob` (sigma), `restarts`, `starts`, `directions` and `l2`.
    Iterates stay at or above `lower`. Only `method="lbfgs"` needs `gradient`.
    """
    chosen, first = Options.checked(options, "Bad options"), np.array(start, np.float64)
    bounds = np.broadcast_to(np.asarray(lower, np.float64), first.shape)
    if first.ndim != 1 or not len(first) or not (np.isfinite(first) & (first >= bounds)).all():
        raise InputError("The start must be a vector of finite numbers, none below `lower`.")
    if chosen.method == "lbfgs" and gradient is None:
        raise InputError("The method lbfgs needs a `gradient`.")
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
        assert gradient is not None
        slope = np.asarray(gradient(point.copy()), np.float64)
        if slope.size != point.size or not np.isfinite(slope).all():
            raise InputError(f"The gradient at {point} is not {len(point)} finite numbers.")
        return values(point[None], 0.0)[0], slope.ravel()

    def observe(step: Step) -> None:
        history.append(step.latest)
        if step.number >= step_limit(chosen):
            raise Halt

    search = Search(Problem(values, first, bounds, with_gradient), chosen, observe, thorough=True)
    last, trouble = search.run(), None
    if search.trouble:
        trouble = f"This is no minimum: {search.trouble}. Check that `gradient` is the function's."
        warnings.warn(trouble, RuntimeWarning, stacklevel=2)
    return Result(last.point, last.value, np.array(history), calls, trouble)
