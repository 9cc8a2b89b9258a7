"""Algorithm 2: projected steps with the constants of Theorem 1. It outputs its best iterate."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np

from sprank.arrays import Floats
from sprank.optim.methods.gradient_free import Goal, GradientFree, Iterates, Schedule, estimate
from sprank.optim.objective import Objective, Random


class Algorithm2(GradientFree):
    name: Literal["gf2"] = "gf2"
    revision: Literal[1] = 1

    def counts(self, goal: Goal) -> tuple[int, float, float]:
        return _strongly_convex(goal) if goal.tau else convex(goal)

    def iterates(self, f: Objective, s: Schedule, x: Floats, random: Random) -> Iterates:
        best = x, np.inf
        for point, value in descend(f, s, x, random):
            best = (point, value) if value < best[1] else best
            yield *best, value


def descend(f: Objective, s: Schedule, x: Floats, random: Random) -> Iterator[tuple[Floats, float]]:
    """Each iterate of the projected descent, with its value."""
    monitor = s.monitor(f)
    for k in range(s.steps + 1):
        seen, g = estimate(f, s, x, random)
        yield x, monitor.read(k, x, seen)
        x = f.project(x - s.step_size * g, 2 * s.goal.radius)


def convex(goal: Goal) -> tuple[int, float, float]:
    """M, mu and delta."""
    m, effective, lipschitz, radius, eps, _ = goal
    steps = math.ceil(32 * effective * lipschitz * radius**2 / eps)
    mu = math.sqrt(2 * eps / (lipschitz * (m + 8)))
    delta = eps**1.5 * math.sqrt(2) / (32 * m * radius * math.sqrt(lipschitz * (m + 8)))
    return steps, mu, delta


def _strongly_convex(goal: Goal) -> tuple[int, float, float]:
    """Half of eps for each term of inequality 4.5, and a third for each term of delta_mu."""
    m, effective, lipschitz, radius, eps, tau = goal
    steps = 16 * effective * lipschitz / tau * math.log(max(lipschitz * radius**2 / eps, math.e))
    third = eps / lipschitz / 3
    mu = math.sqrt(third * 4 * tau / (lipschitz * (m + 8)))
    deltas = third * tau * mu / (16 * m * radius), mu * math.sqrt(third * tau * lipschitz / 2 / m)
    return math.ceil(steps), mu, min(deltas)


def operation_count(s: Schedule, entries: int, restart_prob: float, gain: float) -> float:
    """Theorem 2's bound, with `entries` for p s |Q| and Lemma 1's delta / Delta as `gain`."""
    terms = math.log(2 * gain / s.delta) / restart_prob
    return 64 * s.goal.m * entries * s.goal.lipschitz * s.goal.radius**2 / s.accuracy * terms
