"""Whole training steps, as `sprank train` takes them: draw, both losses, update and record."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from sprank.dataset import Dataset
from sprank.optim.guess import Guess, natural_radius
from sprank.optim.methods import descend
from sprank.optim.problem import Problem, randomness
from sprank.scoring.space import RANKING_TOLERANCE, Space
from sprank.settings import Settings
from sprank.training.fitting import gain_of, open_problem
from sprank.training.session import Session
from sprank.training.start import starting_space


def paper_space(dataset: Dataset) -> Space:
    return starting_space(dataset, Settings(), np.ones(len(dataset.queries), bool))


class Stepper:
    def __init__(self, problem: Problem, delta: float) -> None:
        self.problem, self.delta = problem, delta

    def steps(self, directions: int = 1) -> Callable[[], object]:
        """Each call takes the next step of Algorithm 2."""
        problem = self.problem
        guess = Guess(lipschitz=1.0, radius=natural_radius(problem))
        run = guess.schedule(Settings(directions=directions), len(problem.start))
        run = replace(run, steps=10**9, delta=self.delta)
        return descend(problem, run, problem.start, randomness(0)).__next__

    def gradient(self) -> object:
        assert self.problem.gradient is not None
        return self.problem.gradient(self.problem.start)

    def loss(self) -> object:
        return self.problem.values(self.problem.start[None], self.delta)


@contextmanager
def open_stepper(dataset: Dataset, space: Space) -> Iterator[Stepper]:
    """On all queries, with an L1 error of at most 1e-8 in each."""
    settings, every = Settings(), np.ones(len(dataset.queries), bool)
    with open_problem(dataset, settings, space, every, Session()) as problem:
        yield Stepper(problem, RANKING_TOLERANCE * gain_of(dataset, settings, every))
