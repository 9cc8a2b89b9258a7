"""The gradient-free methods. Each yields its iterates, from the first, with their values."""

import math
from collections.abc import Iterator

import numpy as np

from sprank.optim.problem import Floats, Problem, directions
from sprank.optim.schedule import Schedule

Iterates = Iterator[tuple[Floats, float]]


def estimate(
    problem: Problem, run: Schedule, point: Floats, random: np.random.RandomState
) -> tuple[float, Floats]:
    """f^delta(x), and g = m/mu (f^delta(x + mu s) - f^delta(x)) s, averaged over directions s."""
    rays = directions(random, run.directions, len(point))
    values = problem.values(np.concatenate([point[None], point + run.smoothing * rays]), run.delta)
    slopes = (values[1:] - values[0]) * (len(point) / run.smoothing / run.directions)
    gradient = (slopes[:, None] * rays).sum(axis=0) + run.penalty * (point - problem.start)
    return float(values[0]), gradient


def descend(problem: Problem, run: Schedule, x: Floats, random: np.random.RandomState) -> Iterates:
    """Algorithms 1 and 2: x <- the projection of x - h g."""
    for _ in range(run.steps + 1):
        value, gradient = estimate(problem, run, x, random)
        yield x, value
        x = problem.project(x - run.step_size * gradient, 2 * run.radius)


def accelerate(
    problem: Problem, run: Schedule, x: Floats, random: np.random.RandomState
) -> Iterates:
    """Algorithm 3. It yields each y_k, since that is where f is known, and then x_N."""
    h, tau = run.step_size, run.strong_convexity
    v, gamma, theta = x, run.lipschitz, h * h * run.lipschitz
    for _ in range(run.steps):
        b = theta * (gamma - tau)
        alpha = (math.sqrt(b * b + 4 * theta * gamma) - b) / 2
        beta = alpha * gamma / (gamma + alpha * tau)
        gamma = alpha * alpha / theta
        pull = alpha * tau / gamma  # lambda_k
        y = problem.project(x + beta * (v - x), 2 * run.radius)
        value, gradient = estimate(problem, run, y, random)
        yield y, value
        x = problem.project(y - h * gradient, 2 * run.radius)
        v = problem.project(v + pull * (y - v) - theta / alpha * gradient, 2 * run.radius)
    yield x, float(problem.values(x[None], run.delta)[0])
