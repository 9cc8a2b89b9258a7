"""One search on one objective: it joins the method above to the workers' oracle below."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sprank.arrays import Flags, Floats
from sprank.graphs.dataset import Dataset
from sprank.model import Model
from sprank.optim.objective import Objective
from sprank.optim.search import Halt, Method, Step
from sprank.ranking.space import RANKING_TOLERANCE, Space
from sprank.training.oracle import error_gain, open_oracle, tolerance_for
from sprank.training.session import Session
from sprank.training.settings import Settings
from sprank.training.splits import training_weights
from sprank.training.start import starting_space


@dataclass(frozen=True)
class Stage:
    dataset: Dataset
    settings: Settings
    method: Method
    training: Flags
    session: Session

    @cached_property
    def space(self) -> Space:
        return starting_space(self.dataset, self.settings, self.training)

    @property
    def pairs(self) -> Floats:
        return self.dataset.pairs(self.settings.training_loss.unjudged)

    @cached_property
    def gain(self) -> float:
        most_pairs = self.pairs[self.training].max()
        return error_gain(most_pairs, self.settings.training_loss.margins)

    @contextmanager
    def objective(self) -> Iterator[Objective]:
        space, ask = self.space, self.session.ask
        weights = training_weights(self.dataset, self.settings, self.training)
        with open_oracle(self.dataset, space, self.settings.training_loss, weights) as oracle:

            def values(phis: Floats, delta: float) -> Floats:
                return ask(phis, lambda: oracle.losses(phis, tolerance_for(delta, self.gain)))

            def gradient(phi: Floats) -> tuple[float, Floats]:
                found = ask(phi[None], lambda: oracle.gradient(phi, RANKING_TOLERANCE))
                return float(found[0]), found[1:]

            self.session.journal.begin_stage()
            yield Objective(values, gradient, space.start, space.lower)

    def run(self, name: str = "", steps: float = np.inf, keep: list[Floats] | None = None) -> Model:
        """Search for so many steps at most. `keep` receives the answer at each."""

        def observe(step: Step) -> None:
            self.session.observe(self.space, name or f"run {step.attempt + 1}", step)
            if keep is not None:
                keep.append(step.point)
            if step.number >= steps:
                raise Halt

        with self.objective() as f:
            return self.space.model_at(self.method.search(f, self.settings, observe).last.point)
