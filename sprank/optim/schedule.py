"""The paper's constants: from L, R and epsilon to M, mu, delta and h."""

import math
from dataclasses import dataclass, replace

from sprank.optim.options import Options

GF1_STEPS, GF1_STEP_SIZE, GF1_RADIUS, GF1_SMOOTHING = 10, 10.0, 1.0, 1.0


@dataclass(frozen=True)
class Schedule:
    """One run of one method."""

    lipschitz: float
    radius: float
    accuracy: float
    steps: int
    """M; for the fast method, N."""
    smoothing: float
    """mu."""
    delta: float
    """The error allowed in the oracle's values."""
    step_size: float
    """h."""
    directions: int = 1
    strong_convexity: float = 0.0
    penalty: float = 0.0
    """The part of `strong_convexity` that comes from regularising."""


def effective_size(size: int, directions: int) -> float:
    """The m of the step size and count: averaging k directions divides their variance by k."""
    return 1 + (size - 1) / directions


def schedule(
    options: Options, m: int, lipschitz: float, radius: float, accuracy: float
) -> Schedule:
    """The method's schedule for these constants, with the user's mu and h where given."""
    k = options.directions
    step_size = 1 / (8 * effective_size(m, k) * lipschitz)
    tau, penalty = options.strong_convexity, 0.0
    if options.regularize or (options.failure_prob and not tau):
        penalty = accuracy / (2 * radius**2)
    tau = min(tau + penalty, lipschitz)
    # By Markov's inequality, a mean error of sigma eps exceeds eps with probability under sigma.
    # The penalty moves the minimum by up to eps / 4.
    goal = accuracy * (options.failure_prob or 1) * (0.75 if penalty else 1)
    if options.method == "gf1":
        steps = GF1_STEPS if options.steps is None else options.steps
        counts = steps, GF1_SMOOTHING, _convex(m, m, lipschitz, radius, goal)[2]
    elif options.method == "fast":
        counts = _fast(effective_size(m, k), lipschitz, radius, goal, tau)
    elif tau:
        counts = _strongly_convex(m, effective_size(m, k), lipschitz, radius, goal, tau)
    else:
        counts = _convex(m, effective_size(m, k), lipschitz, radius, goal)
    found = Schedule(lipschitz, radius, accuracy, *counts, step_size, k, tau, penalty)
    if options.step_size and options.method != "gf1":
        found = replace(found, step_size=options.step_size)
    return replace(found, smoothing=options.smoothing or found.smoothing)


Counts = tuple[int, float, float]


def _convex(m: int, effective: float, lipschitz: float, radius: float, eps: float) -> Counts:
    """Algorithm 2's M, mu and delta."""
    steps = math.ceil(32 * effective * lipschitz * radius**2 / eps)
    mu = math.sqrt(2 * eps / (lipschitz * (m + 8)))
    delta = eps**1.5 * math.sqrt(2) / (32 * m * radius * math.sqrt(lipschitz * (m + 8)))
    return steps, mu, delta


def _strongly_convex(
    m: int, effective: float, lipschitz: float, radius: float, eps: float, tau: float
) -> Counts:
    """Half of eps for each term of inequality 4.5, and a third for each term of delta_mu."""
    steps = 16 * effective * lipschitz / tau * math.log(max(lipschitz * radius**2 / eps, math.e))
    third = eps / lipschitz / 3
    mu = math.sqrt(third * 4 * tau / (lipschitz * (m + 8)))
    delta = min(
        third * tau * mu / (16 * m * radius), mu * math.sqrt(third * tau * lipschitz / 2 / m)
    )
    return math.ceil(steps), mu, delta


def _fast(effective: float, lipschitz: float, radius: float, eps: float, tau: float) -> Counts:
    """Algorithm 3's N, mu and delta. With tau, the error falls by sqrt(theta tau) a step."""
    steps = 16 * effective * math.sqrt(3 * lipschitz * radius**2 / eps)
    if tau:
        folds = math.log(max(3 * lipschitz * radius**2 / eps, math.e))
        steps = min(steps, 8 * effective * math.sqrt(lipschitz / tau) * folds)
    steps = math.ceil(steps)
    mu = math.sqrt(64 * eps / (3 * lipschitz * (5 * steps + 64)))
    return steps, mu, math.sqrt(4 * eps * mu**2 * lipschitz / (3 * steps))


def operation_count(run: Schedule, m: int, entries: int, restart_prob: float, gain: float) -> float:
    """Theorem 2's bound, with `entries` for p s |Q| and Lemma 1's delta / Delta as `gain`."""
    terms = math.log(2 * gain / run.delta) / restart_prob
    return 64 * m * entries * run.lipschitz * run.radius**2 / run.accuracy * terms
