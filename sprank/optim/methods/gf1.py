"""Algorithm 1: M projected steps of a fixed size. It outputs its last iterate."""

from dataclasses import replace
from typing import Literal

from sprank.arrays import Floats
from sprank.optim.methods.gf2 import convex, descend
from sprank.optim.methods.gradient_free import Goal, GradientFree, Iterates, Schedule
from sprank.optim.objective import Objective, Random
from sprank.optim.options import THEORY, Options


class Algorithm1(GradientFree):
    name: Literal["gf1"] = "gf1"
    revision: Literal[1] = 1
    ignores = "lipschitz", *THEORY
    steps_only_cut = False

    steps: int = 10
    step_size: float = 10.0
    radius: float = 1.0
    smoothing: float = 1.0

    def budget(self, options: Options) -> float:
        return self.steps if options.steps is None else options.steps

    def first_guess(self, f: Objective, options: Options) -> tuple[float, float]:
        """The L for which h = 1 / (8 m L), so that doubling it halves the step."""
        effective = 1 + (len(f.start) - 1) / options.directions
        step_size = options.step_size or self.step_size
        return 1 / (8 * effective * step_size), options.radius or self.radius

    def doubles(self, options: Options) -> tuple[bool, bool]:
        return (False, False) if options.restarts == "auto" else super().doubles(options)

    def counts(self, goal: Goal) -> tuple[int, float, float]:
        return self.steps, self.smoothing, convex(goal)[2]

    def schedule(self, options: Options, m: int, lipschitz: float, radius: float) -> Schedule:
        found = super().schedule(options.but(step_size=None), m, lipschitz, radius)
        return replace(found, steps=int(self.budget(options)))

    def iterates(self, f: Objective, s: Schedule, x: Floats, random: Random) -> Iterates:
        return ((point, value, value) for point, value in descend(f, s, x, random))
