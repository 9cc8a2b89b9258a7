"""A search: a method's attempts from one or more starts, and the best answer among them.

It is a pure function of the method, its options and the oracle's answers. Whoever stores those
answers can therefore resume it, by playing them back.
"""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from sprank.arrays import Floats, Ints
from sprank.optim.objective import Objective, Random, directions, random_state
from sprank.optim.options import Options
from sprank.storage.records import Record


@dataclass(frozen=True)
class SearchState:
    """The state of a search after an iterate's value has become known."""

    number: int
    """From 0, through all attempts."""
    attempt: int
    left: int
    """The steps that remain in this attempt."""
    latest: float
    point: Floats
    """The answer, were the search to end here."""
    value: float
    schedule: Any = None


class StopSearch(Exception):
    """Raised by an observer to end the search at the step that it was shown."""


class Search:
    """What a method works on, and reports to."""

    def __init__(
        self, f: Objective, options: Options, observe: Callable[[SearchState], None]
    ) -> None:
        self.objective, self.options, self._observe = f.penalised(options.l2), options, observe
        self.last = self._best = SearchState(-1, -1, 0, np.inf, f.start, np.inf)
        self.trouble: str | None = None
        """Why the attempt that gave the answer stopped short of a minimum, if that is known."""
        self._attempt = 0

    def starts(self, reach: float) -> list[Floats]:
        """The start itself, then random points around it."""
        f, options = self.objective, self.options
        rays = directions(random_state(options.seed, 1), options.starts - 1, len(f.start))
        others = f.start + min(2 * f.natural_radius, reach) * rays
        first = f.start if f.warm_start is None else f.warm_start
        return [first, *(f.project(point, reach) for point in others)]

    def random_state(self) -> Random:
        return random_state(self.options.seed, 2, self._attempt)

    def report(
        self, x: Floats, value: float, left: int, latest: float | None = None, schedule: Any = None
    ) -> None:
        """The attempt's output so far with its value, and the iterate's value if that differs."""
        best, latest = self._best, value if latest is None else latest
        answer = (best.point, best.value) if best.value <= value else (x, value)
        self.last = SearchState(
            self.last.number + 1, self._attempt, left, latest, *answer, schedule
        )
        self._observe(self.last)

    def end_attempt(self, trouble: str | None = None) -> None:
        self.trouble = trouble if self.last.value < self._best.value else self.trouble
        self._best, self._attempt = self.last, self._attempt + 1


class Preview(NamedTuple):
    """The first attempt, for a dry run."""

    steps: int
    take_step: Callable[[], object]
    restarts: bool = False
    schedule: Any = None


class Method(Record):
    """Its fields are its tuning constants, which a recipe stores.

    A change to its steps that no field describes needs a new `revision`.
    """

    name: str
    ignores: ClassVar[tuple[str, ...]] = ()
    """The options that it has no use for."""
    steps_only_cut: ClassVar[bool] = True
    """False if the option `steps` is part of its schedule."""
    resamples: ClassVar[bool] = True
    """False if it needs one fixed objective, and so keeps to one sample."""

    step_work: float = 2e6
    """A sample that is chosen from the sizes has about this many nodes and edges."""
    run_work: float = 3e10
    """The nodes and edges, over all its points, that a run on samples or a network aims at."""
    sample_multiple: int = 8
    """A network's engine takes so many queries at a time."""
    samples_any_data: bool = False
    """Otherwise only a network is sampled unasked."""
    sampled_tolerance: float = 1e-4
    """The L1 error allowed in a network's scores, where they are sampled."""
    extrapolates: bool = True
    """Whether the oracle's own iteration is accelerated."""
    yardstick_samples: int = 16
    """The size, in samples, of the fixed sample on which `LossMonitor` evaluates the loss."""
    yardstick_ratio: float = 5
    """The steps take so many times as long as those evaluations. Recipes store both names."""
    kind_weights: int = 96
    """The most weights that a kind of query has of its own."""
    kind_queries: int = 64
    """So many of its queries choose them."""
    kind_prior: float = 0.1
    """The penalty on them is this, times the first loss, over the number of queries."""
    kind_run: int = 8
    """A network's sample takes so many queries of one kind at a time."""

    @abstractmethod
    def run(self, search: Search) -> None: ...

    @abstractmethod
    def preview(self, f: Objective, options: Options) -> Preview: ...

    def search(
        self, f: Objective, options: Options, observe: Callable[[SearchState], None]
    ) -> Search:
        search = Search(f, options, observe)
        with suppress(StopSearch):
            self.run(search)
        return search

    def budget(self, options: Options) -> float:
        """What `steps` comes to."""
        return np.inf if options.steps is None else options.steps

    def limit(self, options: Options) -> float:
        """The step at which the schedule is cut short."""
        return self.budget(options) if self.steps_only_cut else np.inf

    def sample_size(self, work: Ints, limits_work: bool) -> int:
        """The queries for a step, given each one's nodes and edges. It may be all of them."""
        if not (limits_work or self.samples_any_data):
            return len(work)
        groups = int(self.step_work / max(work.mean(), 1) / self.sample_multiple)
        return min(max(groups, 1) * self.sample_multiple, len(work))

    def affordable(self, f: Objective, points: int, least: int, most: int) -> int:
        """How many times a run has the work for so many points, within these limits."""
        fitting = int(self.run_work / (f.work * points)) if f.work else most
        return min(max(fitting, least), most)

    def for_full_precision(self) -> Self:
        """The method for a function whose minimum is wanted to the last digit."""
        return self
