"""What the paper's three algorithms share: the oracle g, the schedule's form, and the restarts."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from sprank.arrays import Floats
from sprank.optim.objective import LossMonitor, Objective, Random, directions, random_state
from sprank.optim.options import Options
from sprank.optim.search import Method, Preview, Search

_NOISE = 1e-9
Iterates = Iterator[tuple[Floats, float, float]]
"""For each step: the output were the method to end there, its value, and the iterate's value."""


class Goal(NamedTuple):
    """The problem's constants and the accuracy, from which a schedule follows."""

    m: int
    effective: float
    """The m of the step size and count: averaging k directions divides their variance by k."""
    lipschitz: float
    radius: float
    eps: float
    tau: float


@dataclass(frozen=True)
class Schedule:
    """The constants of one attempt."""

    steps: int
    """M; for Algorithm 3, N."""
    smoothing: float
    """mu."""
    delta: float
    """The error allowed in the oracle's values."""
    step_size: float
    """h."""
    goal: Goal
    accuracy: float
    directions: int
    penalty: float
    """The part of tau that comes from regularising."""

    def monitor(self, f: Objective) -> LossMonitor:
        return LossMonitor(f, self.steps, self.directions + 1, self.delta)


def estimate(f: Objective, s: Schedule, x: Floats, random: Random) -> tuple[float, Floats]:
    """f^delta(x), and g = m/mu (f^delta(x + mu ray) - f^delta(x)) ray, averaged over the rays."""
    rays = directions(random, s.directions, len(x))
    values = f.for_steps.values(np.concatenate([x[None], x + s.smoothing * rays]), s.delta)
    slopes = (values[1:] - values[0]) * (len(x) / s.smoothing / s.directions)
    return float(values[0]), (slopes[:, None] * rays).sum(axis=0) + s.penalty * (x - f.start)


class GradientFree(Method):
    probes: int = 16
    steepest: float = 4
    """L bounds the curvature in every direction, so it is this many times that of a typical one."""
    steps_per_weight: int = 24
    fewest_steps: int = 1000
    """These two give an attempt's length where no accuracy is given."""
    most_attempts: int = 24
    sampled_attempts: int = 4
    """A sample's noise can keep the loss from ever settling."""
    pressed: float = 1.8
    """An answer this many R from the start counts as lying on the ball's boundary."""
    settled: float = 0.02
    """Without a given accuracy, an attempt that adds less than this of the gain is the last."""

    @abstractmethod
    def counts(self, goal: Goal) -> tuple[int, float, float]:
        """The number of steps, mu and delta."""

    @abstractmethod
    def iterates(self, f: Objective, s: Schedule, x: Floats, random: Random) -> Iterates: ...

    def relative_accuracy(self, m_per_step: float) -> float:
        """eps / (L R^2) for a given length: the inverse of `counts`."""
        return 32 * m_per_step

    def schedule(self, options: Options, m: int, lipschitz: float, radius: float) -> Schedule:
        """With the user's eps, mu and h where given."""
        effective = 1 + (m - 1) / options.directions
        usual = max(self.fewest_steps, self.steps_per_weight * m) * effective / m
        accuracy = (
            options.accuracy or self.relative_accuracy(effective / usual) * lipschitz * radius**2
        )
        tau, penalty = options.strong_convexity, 0.0
        if options.regularize or (options.failure_prob and not tau):
            penalty = accuracy / (2 * radius**2)
        # By Markov's inequality, a mean error of sigma eps exceeds eps with probability under
        # sigma. The penalty moves the minimum by up to eps / 4.
        eps = accuracy * (options.failure_prob or 1) * (0.75 if penalty else 1)
        goal = Goal(m, effective, lipschitz, radius, eps, min(tau + penalty, lipschitz))
        steps, mu, delta = self.counts(goal)
        mu, h = options.smoothing or mu, options.step_size or 1 / (8 * effective * lipschitz)
        return Schedule(steps, mu, delta, h, goal, accuracy, options.directions, penalty)

    def first_guess(self, f: Objective, options: Options) -> tuple[float, float]:
        """L and R: the user's, or else measured at the start."""
        lipschitz = options.lipschitz or self._curvature(f, options.seed)
        return max(lipschitz, options.strong_convexity), options.radius or f.natural_radius

    def doubles(self, options: Options) -> tuple[bool, bool]:
        """Whether restarts may double L, and R."""
        if options.restarts == "auto":
            return not (options.lipschitz or options.step_size), not options.radius
        return options.restarts in ("lipschitz", "both"), options.restarts in ("radius", "both")

    def run(self, search: Search) -> None:
        lipschitz, radius = self.first_guess(search.objective, search.options)
        for first in search.starts(2 * radius):
            self._restart(search, first, lipschitz, radius)

    def preview(self, f: Objective, options: Options) -> Preview:
        s = self.schedule(options, len(f.start), *self.first_guess(f, options))
        step = partial(estimate, f, s, f.start, random_state(0))
        restarts = any(self.doubles(options)) and self._attempts(f, options, s) > 1
        return Preview(s.steps, step, restarts, s)

    def _restart(self, search: Search, point: Floats, lipschitz: float, radius: float) -> None:
        """Section 5's restarts, each from the best point yet.

        R doubles while the answer improves on the ball's boundary. Otherwise L doubles, to halve
        the step. The loss has settled when an attempt gains little and does not oscillate.
        """
        f, options, origin = search.objective, search.options, None
        doubles_lipschitz, doubles_radius = self.doubles(options)
        first = self.schedule(options, len(point), lipschitz, radius)
        for attempt in range(self._attempts(f, options, first)):
            s, values = self.schedule(options, len(point), lipschitz, radius), list[float]()
            for output, value, latest in self.iterates(f, s, point, search.random_state()):
                search.report(output, value, s.steps - len(values), latest, s)
                values.append(latest)
            search.end_attempt()
            origin = values[0] if origin is None else origin
            gain, swing = values[0] - value, np.median(values[len(values) // 2 :]) - min(values)
            progress = origin - min(value, values[0])
            enough = options.accuracy or max(self.settled * progress, _NOISE * abs(origin))
            point = output if gain > 0 else point
            if doubles_radius and f.distance(point) > self.pressed * radius and gain > enough:
                radius *= 2
            elif doubles_lipschitz and (max(gain, swing) > enough or not attempt):
                lipschitz *= 2
            else:
                return

    def _attempts(self, f: Objective, options: Options, s: Schedule) -> int:
        """The most from one start. Restarts that the user asked for are not limited by cost."""
        if options.restarts != "auto":
            return self.most_attempts
        most = self.sampled_attempts if f.sampled else self.most_attempts
        return self.affordable(f, (s.steps + 1) * (s.directions + 1), 1, most)

    def _curvature(self, f: Objective, seed: int) -> float:
        """From the root mean square of second differences along random directions."""
        span, m = f.natural_radius / 4, len(f.start)
        rays = span * directions(random_state(seed), self.probes, m)
        values = f.for_steps.values(f.start + np.vstack([np.zeros(m), rays, -rays]), 0.0)
        ahead, behind = np.split(values[1:] - values[0], 2)
        curvature = math.sqrt(np.mean((ahead + behind) ** 2)) / span**2
        slope = math.sqrt(m * np.mean((ahead - behind) ** 2)) / (2 * span)
        # Where f is nearly linear, keep a step well inside the ball. If it is flat, any L serves.
        return self.steepest * max(curvature, slope / f.natural_radius / 64) or 1.0
