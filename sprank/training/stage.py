"""One search on one objective: it joins the method above to the workers' oracle below."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sprank.arrays import Flags, Floats, Ints
from sprank.datasets.dataset import Dataset
from sprank.datasets.kinds import kind_numbers
from sprank.messages import option
from sprank.model import Model
from sprank.model.space import RANKING_TOLERANCE, Point, Space
from sprank.optim.objective import Objective
from sprank.optim.search import Method, SearchState, StopSearch
from sprank.training.kinds import KindsStart, with_kinds
from sprank.training.oracle import Oracle, error_gain, open_oracle, tolerance_for
from sprank.training.session import Session
from sprank.training.settings import Settings
from sprank.training.splits import Sampling, training_weights
from sprank.training.start import starting_space


@dataclass(frozen=True)
class Stage:
    dataset: Dataset
    settings: Settings
    method: Method
    training: Flags
    session: Session
    warm_start: Point | None = None
    prunes: bool = False
    """Whether redundant inputs are left out."""
    edit_start: Callable[[Model], Model] = lambda model: model
    """Changes phi_0, which is also the centre of the penalty."""
    learns_kinds: bool = True

    @property
    def space(self) -> Space:
        return self._start.space

    @cached_property
    def _start(self) -> KindsStart:
        space = starting_space(self.dataset, self.settings, self.training, self.prunes)
        model = self.edit_start(space.model)
        space = replace(space, model=model, extrapolates=self.method.extrapolates)
        if not self.learns_kinds:
            return KindsStart(space)
        loss = self.settings.training_loss
        return with_kinds(self.dataset, space, loss, self.weights, self.method)

    @property
    def pairs(self) -> Floats:
        return self.dataset.pairs(self.settings.training_loss.unjudged)

    @cached_property
    def gain(self) -> float:
        most_pairs = self.pairs[self.training].max()
        return error_gain(most_pairs, self.settings.training_loss.margins)

    @cached_property
    def weights(self) -> Floats:
        return training_weights(self.dataset, self.settings, self.training)

    @cached_property
    def pool(self) -> Ints:
        """The queries that count in the loss."""
        return np.flatnonzero(self.weights * self.pairs)

    @cached_property
    def sampling(self) -> Sampling | None:
        """None if every step takes all the queries."""
        method, size, count = self.method, self.settings.batch, len(self.pool)
        if size is None:
            size = method.sample_size(self._work, self.dataset.limits_work)
        if not 0 < size < count:
            return None
        fixed = min(size * method.yardstick_samples, count) if method.resamples else size
        if not (self.space.own and self.dataset.limits_work and method.resamples):
            return Sampling(self.pool, size, fixed, self.settings.seed)
        # On a network each kind of a sample weighs the graph anew, so its queries come in runs.
        kinds = kind_numbers(self.dataset.kinds, self.space.model)[self.pool]
        pool, run = self.pool[np.argsort(kinds, kind="stable")], math.gcd(size, method.kind_run)
        return Sampling(pool, size, fixed - fixed % run, self.settings.seed, run)

    @cached_property
    def _work(self) -> Ints:
        return self.dataset.work[self.pool]

    @contextmanager
    def objective(self) -> Iterator[Objective]:
        space = self.space
        if self.sampling and self.dataset.approximate and space.tolerance is None:
            space = replace(space, tolerance=self.method.sampled_tolerance)
        loss, samples = self.settings.training_loss, bool(self.sampling)
        with open_oracle(self.dataset, space, loss, self.weights, samples) as oracle:
            self.session.replay_log.begin_stage()
            yield self._sampled(oracle, self.sampling) if self.sampling else self._whole(oracle)

    def _whole(self, oracle: Oracle) -> Objective:
        limited = self.dataset.limits_work and self.settings.batch is None
        work = float(self._work.sum()) if limited else 0.0
        return replace(self._on(oracle, lambda _: None), work=work)

    def _sampled(self, oracle: Oracle, sampling: Sampling) -> Objective:
        fixed = self._on(oracle, lambda _: sampling.fixed)
        return replace(
            fixed,
            sampled=self._on(oracle, sampling.for_call) if self.method.resamples else None,
            spacing=self.method.yardstick_ratio * sampling.fixed_size / sampling.size,
            work=float(self._work.mean()) * sampling.size,
        )

    def _on(self, oracle: Oracle, sample: Callable[[int], Ints | None]) -> Objective:
        """The loss on `sample(the number of the call)`. Playback draws no sample."""
        ask, calls, start, space = self.session.ask, itertools.count(), self._start, self.space

        def values(phis: Floats, delta: float) -> Floats:
            call, tolerance = next(calls), tolerance_for(delta, self.gain)
            losses = ask(phis, lambda: oracle.losses(phis, tolerance, sample(call)))
            return losses + start.penalty(phis)[0] if space.own else losses

        def gradient(phi: Floats) -> tuple[float, Floats]:
            call = next(calls)
            found = ask(phi[None], lambda: oracle.gradient(phi, RANKING_TOLERANCE, sample(call)))
            if not space.own:
                return float(found[0]), found[1:]
            penalty, slope = start.penalty(phi)
            slope[space.places(oracle.kinds_in(sample(call)))] += found[1:]
            return float(found[0] + penalty), slope

        first = space.nearest(self.warm_start) if self.warm_start else None
        return Objective(values, gradient, space.start, space.lower, warm_start=first)

    def run(self, name: str = "", steps: float = np.inf, keep: list[Floats] | None = None) -> Model:
        """Search for so many steps at most. `keep` receives the answer at each."""

        def observe(step: SearchState) -> None:
            step = replace(step, left=int(min(step.left, steps - step.number)))
            self.session.observe(self.space, name or f"run {step.attempt + 1}", step)
            if keep is not None:
                keep.append(step.point)
            if step.number >= steps:
                raise StopSearch

        self.session.sampled = bool(self.sampling)
        if self.sampling and self.settings.batch is None:
            which = "a new sample" if self.method.resamples else "the same sample"
            self.session.note(
                f"The data is large, so each step takes {which} of {self.sampling.size:,} queries. "
                f"{option('batch')} sets that number, and {option('batch', 0)} takes all."
            )
        with self.objective() as f:
            return self.space.model_at(self.method.search(f, self.settings, observe).last.point)
