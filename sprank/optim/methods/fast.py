"""Algorithm 3: the fast gradient-free method, with momentum. It outputs its last iterate."""

import math
from typing import Literal

from sprank.arrays import Floats
from sprank.optim.methods.gradient_free import Goal, GradientFree, Iterates, Schedule, estimate
from sprank.optim.objective import Objective, Random


class Algorithm3(GradientFree):
    name: Literal["fast"] = "fast"
    revision: Literal[1] = 1

    def counts(self, goal: Goal) -> tuple[int, float, float]:
        """N, mu and delta. With tau, the error falls by sqrt(theta tau) a step."""
        _, effective, lipschitz, radius, eps, tau = goal
        steps = 16 * effective * math.sqrt(3 * lipschitz * radius**2 / eps)
        if tau:
            folds = math.log(max(3 * lipschitz * radius**2 / eps, math.e))
            steps = min(steps, 8 * effective * math.sqrt(lipschitz / tau) * folds)
        steps = math.ceil(steps)
        mu = math.sqrt(64 * eps / (3 * lipschitz * (5 * steps + 64)))
        return steps, mu, math.sqrt(4 * eps * mu**2 * lipschitz / (3 * steps))

    def relative_accuracy(self, m_per_step: float) -> float:
        return 3 * (16 * m_per_step) ** 2

    def iterates(self, f: Objective, s: Schedule, x: Floats, random: Random) -> Iterates:
        """Each y_k, since that is where f is known, and then x_N."""
        h, tau, reach = s.step_size, s.goal.tau, 2 * s.goal.radius
        v, gamma, theta = x, s.goal.lipschitz, h * h * s.goal.lipschitz
        monitor = s.monitor(f)
        for k in range(s.steps):
            b = theta * (gamma - tau)
            alpha = (math.sqrt(b * b + 4 * theta * gamma) - b) / 2
            beta = alpha * gamma / (gamma + alpha * tau)
            gamma = alpha * alpha / theta
            pull = alpha * tau / gamma  # lambda_k
            y = f.project(x + beta * (v - x), reach)
            seen, g = estimate(f, s, y, random)
            value = monitor.read(k, y, seen)
            yield y, value, value
            x = f.project(y - h * g, reach)
            v = f.project(v + pull * (y - v) - theta / alpha * g, reach)
        value = float(f.values(x[None], s.delta)[0])
        yield x, value, value
