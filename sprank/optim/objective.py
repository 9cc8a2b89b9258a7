"""What is minimised, and over which set."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sprank.arrays import Floats

Random = np.random.RandomState


@dataclass(frozen=True)
class Objective:
    values: Callable[[Floats, float], Floats]
    """The oracle: f at each row of an array, with an error of at most the second argument."""
    gradient: Callable[[Floats], tuple[float, Floats]]
    """f and its exact gradient, which the gradient-free methods never ask for."""
    start: Floats
    lower: Floats
    """Each coordinate's least value, or -inf. Probes may go below it; iterates never do."""
    sampled: "Objective | None" = None
    """A cheap estimate of f, on another sample at each call. One call's points share a sample."""
    spacing: float = 0.0
    """How many sampled values are to pass between two values of f itself."""
    work: float = 0.0
    """What a step takes for each of its points, where that may shorten a run; otherwise 0."""
    warm_start: Floats | None = None
    """Where the search begins in place of `start`, which stays the penalty's centre."""

    @property
    def for_steps(self) -> "Objective":
        return self.sampled or self

    @property
    def natural_radius(self) -> float:
        """A ball twice this wide holds a change of 1 in every coordinate, and the origin."""
        return max(float(np.linalg.norm(self.start)), math.sqrt(len(self.start))) / 2

    def penalised(self, strength: float) -> "Objective":
        """The objective f(x) + strength/2 |x - start|^2."""

        def values(points: Floats, delta: float) -> Floats:
            return self.values(points, delta) + self.penalty(points, strength)

        def gradient(point: Floats) -> tuple[float, Floats]:
            value, slope = self.gradient(point)
            penalty = float(self.penalty(point, strength))
            return value + penalty, slope + strength * (point - self.start)

        if not strength:
            return self
        sampled = self.sampled.penalised(strength) if self.sampled else None
        return replace(self, values=values, gradient=gradient, sampled=sampled)

    def penalty(self, points: Floats, strength: float) -> Floats:
        squares: Floats = ((points - self.start) ** 2).sum(axis=-1)
        return strength / 2 * squares

    def distance(self, point: Floats) -> float:
        return float(np.linalg.norm(point - self.start))

    def project(self, point: Floats, radius: float) -> Floats:
        """The nearest point that is within `radius` of the start and not below `lower`.

        It is max(start + t (point - start), lower) for the largest t <= 1 that stays in the ball.
        Raising t only adds to the coordinates held at their bound, so this finds it exactly.
        """
        clipped = np.maximum(point, self.lower)
        if self.distance(clipped) <= radius:
            return clipped
        move, floor = point - self.start, self.lower - self.start
        held = np.zeros(len(point), bool)
        while True:
            room = max(radius**2 - (floor[held] ** 2).sum(), 0.0)
            share = np.sqrt(room / (move[~held] ** 2).sum())
            newly = ~held & (share * move < floor)
            if not newly.any() or (held | newly).all():
                return np.maximum(self.start + share * move, self.lower)
            held |= newly


class LossMonitor:
    """The loss to report at each step. Values on different samples cannot be compared.

    So with sampling it evaluates f itself: at an attempt's first and last step, and periodically
    between them. `last` is that step's number, and `cost` is what a step takes, in sampled values.
    """

    def __init__(self, f: Objective, last: int, cost: float, delta: float = 0.0) -> None:
        self._f, self._last, self._delta = f, last, delta
        self._every, self._value = max(1, math.ceil(f.spacing / cost)), math.nan

    def read(self, step: int, x: Floats, seen: float) -> float:
        """The latest value of f. Without sampling it is `seen`, the step's own value at x."""
        if not self._f.sampled:
            return seen
        if step % self._every == 0 or step == self._last:
            self._value = float(self._f.values(x[None], self._delta)[0])
        return self._value


def directions(random: Random, count: int, size: int) -> Floats:
    """Rows drawn uniformly from the unit sphere."""
    rows = random.standard_normal((count, size))
    lengths: Floats = np.sqrt((rows * rows).sum(axis=1, keepdims=True))
    return rows / lengths


def random_state(seed: int, *stream: int) -> Random:
    """NumPy keeps this class's numbers the same in every release, which resuming relies on."""
    return Random(np.random.PCG64([seed, *stream]))
