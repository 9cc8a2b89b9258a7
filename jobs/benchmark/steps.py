"""Whole training steps, as `sprank train` takes them: draw, both losses, update and record."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from sprank.datasets.dataset import Dataset
from sprank.model.space import RANKING_TOLERANCE, Space
from sprank.optim.methods.gf2 import Algorithm2
from sprank.optim.objective import Objective, random_state
from sprank.training.recipe import Recipe
from sprank.training.session import Session
from sprank.training.settings import Settings
from sprank.training.stage import Stage


def paper_space(dataset: Dataset) -> Space:
    return _stage(dataset).space


def _stage(dataset: Dataset, flags: dict[str, object] | None = None) -> Stage:
    return Recipe.of(flags or {}).stage(dataset, np.ones(len(dataset.queries), bool), Session())


class Stepper:
    def __init__(self, f: Objective, delta: float) -> None:
        self.f, self.delta = f, delta

    def steps(self, directions: int = 1) -> Callable[[], object]:
        """Each call takes the next step of Algorithm 2."""
        f, method = self.f, Algorithm2()
        schedule = method.schedule(
            Settings(directions=directions), len(f.start), 1, f.natural_radius
        )
        schedule = replace(schedule, steps=10**9, delta=self.delta)
        return method.iterates(f, schedule, f.start, random_state(0)).__next__

    def gradient(self) -> object:
        return self.f.gradient(self.f.start)

    def loss(self) -> object:
        return self.f.values(self.f.start[None], self.delta)


@contextmanager
def open_stepper(dataset: Dataset) -> Iterator[Stepper]:
    """On all queries, with an L1 error of at most 1e-8 in each."""
    stage = _stage(dataset)
    with stage.objective() as f:
        yield Stepper(f, RANKING_TOLERANCE * stage.gain)


@contextmanager
def open_adam(dataset: Dataset) -> Iterator[Callable[[], object]]:
    """The preset's first fit on a large network: gradients, each on a new sample and point."""
    flags = {"method": "adam", "loss": "top", "link": "exp", "hops": 2, "batch": 64}
    flags |= dict.fromkeys(("stay", "pass_", "learn_power", "learn_restart_prob"), True)
    with _stage(dataset, flags).objective() as f:
        random = np.random.default_rng(0)
        yield lambda: f.for_steps.gradient(f.start + random.normal(0, 0.1, len(f.start)))
