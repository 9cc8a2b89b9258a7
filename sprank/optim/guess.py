"""First guesses at L, R and epsilon, measured at the start."""

import math
from dataclasses import dataclass

import numpy as np

from sprank.optim.options import Options
from sprank.optim.problem import Problem, directions, randomness
from sprank.optim.schedule import (
    GF1_RADIUS,
    GF1_STEP_SIZE,
    Schedule,
    effective_size,
    schedule,
)

_PROBES = 16
_STEPS_PER_WEIGHT = 24
"""Without a given accuracy, a run takes about this many steps for each coordinate."""
_FEWEST_STEPS = 1000
_STEEPEST = 4
"""L bounds the curvature in every direction, so it is this many times that of a typical one."""


@dataclass(frozen=True)
class Guess:
    lipschitz: float
    radius: float

    def schedule(self, options: Options, m: int) -> Schedule:
        return schedule(options, m, self.lipschitz, self.radius, self._accuracy(options, m))

    def _accuracy(self, options: Options, m: int) -> float:
        """The user's, or else what the method can promise in a run of the usual length."""
        steps = (
            max(_FEWEST_STEPS, _STEPS_PER_WEIGHT * m) * effective_size(m, options.directions) / m
        )
        ratio = effective_size(m, options.directions) / steps
        factor = 3 * (16 * ratio) ** 2 if options.method == "fast" else 32 * ratio
        return options.accuracy or factor * self.lipschitz * self.radius**2


def first_guess(problem: Problem, options: Options) -> Guess:
    if options.method == "gf1":
        size = effective_size(len(problem.start), options.directions)
        lipschitz = 1 / (8 * size * (options.step_size or GF1_STEP_SIZE))
        return Guess(lipschitz, options.radius or GF1_RADIUS)
    reach = natural_radius(problem)
    lipschitz = options.lipschitz or _curvature(problem, options.seed, reach)
    return Guess(max(lipschitz, options.strong_convexity), options.radius or reach)


def natural_radius(problem: Problem) -> float:
    """A ball twice this wide holds a change of 1 in every coordinate, and the origin."""
    return max(float(np.linalg.norm(problem.start)), math.sqrt(len(problem.start))) / 2


def _curvature(problem: Problem, seed: int, radius: float) -> float:
    """From the root mean square of second differences along random directions."""
    span, size = radius / 4, len(problem.start)
    rays = span * directions(randomness(seed), _PROBES, size)
    values = problem.values(problem.start + np.vstack([np.zeros(size), rays, -rays]), 0.0)
    ahead, behind = np.split(values[1:] - values[0], 2)
    curvature = math.sqrt(np.mean((ahead + behind) ** 2)) / span**2
    slope = math.sqrt(size * np.mean((ahead - behind) ** 2)) / (2 * span)
    # Where f is nearly linear, keep a step well inside the ball. Where it is flat, any L serves.
    return _STEEPEST * max(curvature, slope / radius / 64) or 1.0
