"""Consumes a training's steps: it records them, shows them, and cuts the schedule short."""

import logging
import time
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sprank import progress
from sprank.arrays import Floats
from sprank.errors import InputError
from sprank.model import Model
from sprank.model.space import Space
from sprank.optim.search import SearchState
from sprank.storage.records import Record
from sprank.training.replay import ReplayLog

log = logging.getLogger("sprank")


class CutShort(Exception):
    """The run has taken all the steps that it was allowed."""


@dataclass(frozen=True)
class Progress:
    step: int
    stage: str
    left: int
    """Steps until the stage ends, at most."""
    best: float


class CandidateResult(Record):
    """One of the preset's candidates."""

    settings: dict[str, Any] | None
    """Those that the preset sets. None for PageRank."""
    steps: int
    score: float
    """The mean metric of the validation queries."""
    queries: int
    kept: bool
    """Whether it replaced the best so far."""


class Session:
    def __init__(self, limit: float = np.inf, journal: bytes = b"", seconds: bytes = b"") -> None:
        self.limit, self.replay_log, self.seconds = limit, ReplayLog(journal), array("d", seconds)
        self.listeners: list[Callable[[Progress], None]] = []
        self.warn: Callable[[str], None] = log.warning
        self.calls = 0
        """How many points the oracle has evaluated."""
        self.sampled = False
        """Whether the current search's steps are on samples."""
        self.fallback: Model | None = None
        """While it is set, the answer, whatever the current search has reached."""
        self.tried: list[CandidateResult] = []
        self._noted: set[str] = set()
        self._latest: tuple[Space, Floats] | None = None
        self._rows: list[tuple[int, float, float, int]] = []
        self._attempts, self._attempt, self._began = -1, -1, time.monotonic()

    @property
    def step(self) -> int:
        return len(self._rows) - 1

    @property
    def model(self) -> Model:
        """The answer, were training to end now."""
        if self.fallback or not self._latest:
            return self.fallback or Model()
        return self._latest[0].model_at(self._latest[1])

    @property
    def losses(self) -> tuple[float, float]:
        """That of the start, and that of the answer."""
        return self._rows[0][1], self._rows[-1][2]

    @property
    def loss_moved(self) -> bool:
        return any(row[1] != self._rows[0][1] for row in self._rows)

    def note(self, notice: str) -> None:
        """Give a notice once, however many stages have it."""
        if notice not in self._noted:
            self._noted.add(notice)
            log.info(notice)

    def ask(self, points: Floats, compute: Callable[[], Floats]) -> Floats:
        self.calls += len(points)
        answer = self.replay_log.answer(points, compute)
        if not np.isfinite(answer).all():
            raise InputError("The loss overflows. Scale the features, or take smaller steps.")
        return answer

    def observe(self, space: Space, stage: str, step: SearchState) -> None:
        self._attempts += not step.number or step.attempt != self._attempt
        self._latest, self._attempt = (space, step.point), step.attempt
        replayed = self._keep_time()
        self._rows.append((self._attempts, step.latest, step.value, self.calls))
        if not replayed:
            for listener in self.listeners:
                listener(Progress(self.step, stage, step.left, step.value))
        if self.step >= self.limit:
            raise CutShort

    def _keep_time(self) -> bool:
        """Returns whether the step was played back: such a step keeps the time that it had."""
        now, index = time.monotonic(), len(self._rows)
        if index < len(self.seconds) and not self.replay_log.computed:
            self._began = now - self.seconds[index]
            return True
        self.seconds[index:] = array("d", [now - self._began])
        return False

    def history(self) -> pa.Table:
        """A row for each step, from step 0 at phi_0."""
        count = len(self._rows)
        runs, losses, best, calls = np.array(self._rows).reshape(count, 4).T
        return pa.table(
            {
                "step": np.arange(count),
                "run": runs.astype(np.int64),
                "loss": losses,
                "best_loss": best,
                "oracle_calls": calls.astype(np.int64),
                "seconds": np.array(self.seconds[:count]),
            }
        )


@contextmanager
def showing_steps(limit: int | None) -> Iterator[Callable[[Progress], None]]:
    """Yields a listener for a session that ends at step `limit`. The time left is the stage's."""
    first: int | None = None

    def show(now: Progress) -> None:
        nonlocal first
        is_first = first is None
        if first is None or now.stage != task.name or now.step <= first:
            first, task.name, task.began = now.step, now.stage, time.monotonic()
        left = now.left if limit is None else min(now.left, max(limit - now.step, 0))
        task.done, task.total = now.step - first, now.step - first + left
        task.detail = f"step {now.step:,}  loss {now.best:.5g}"
        progress.refresh(at_once=is_first)

    with progress.task("Preparing to train") as task:
        yield show
