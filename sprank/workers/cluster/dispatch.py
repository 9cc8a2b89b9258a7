"""Assigns numbered pieces of work until each has a result, whatever happens to the workers."""

import pickle
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

from sprank.errors import SprankError
from sprank.workers.cluster.actor import Reply
from sprank.workers.cluster.pool import ATTEMPTS, Pool
from sprank.workers.cluster.waiting import Future, wait_for_all, wait_for_any
from sprank.workers.cluster.worker import Lost, Worker

Assignment = dict[Worker, list[int]]
Policy = Callable[[Pool, list[int], list[Worker]], Assignment]
"""Which of the waiting pieces each idle worker takes."""


def to_owners(pool: Pool, waiting: list[int], idle: list[Worker]) -> Assignment:
    """Each worker takes all of its own shards in one call."""
    owned: Assignment = defaultdict(list)
    for index in waiting:
        if owner := pool.owner(index):
            owned[owner].append(index)
    return {worker: owned[worker] for worker in idle if worker in owned}


def to_anyone(pool: Pool, waiting: list[int], idle: list[Worker]) -> Assignment:
    """Each idle worker takes the next pieces, one for each thread, which evens out their sizes."""
    assignment: Assignment = defaultdict(list)
    turns = sorted((t for w in idle for t in enumerate([w] * w.size.threads)), key=itemgetter(0))
    for (_, worker), index in zip(turns, waiting, strict=False):
        assignment[worker].append(index)
    return assignment


class _Call(NamedTuple):
    indices: list[int]
    reply: Future


class Dispatch:
    def __init__(
        self, pool: Pool, size: int, policy: Policy, send: Callable[[Worker, list[int]], Future]
    ) -> None:
        self._pool, self._policy, self._send = pool, policy, send
        self._results: list[Any] = [None] * size
        self._waiting = list(range(size))
        self._calls: dict[Worker, _Call] = {}
        self._losses: Counter[int] = Counter()
        self._error: Exception | None = None
        self._needed = size
        """Pieces from this index on do not matter: there are none, or this one raised."""

    def results(self) -> list[Any]:
        """The results in order, or else the error of the earliest piece that raised."""
        with self._pool.lock:
            while self._waiting or any(c.indices[0] < self._needed for c in self._calls.values()):
                self._pool.admit_new_workers()
                self._assign()
                for worker, content in self._replies():
                    self._record(self._calls.pop(worker).indices, pickle.loads(content))
        if self._error is not None:
            raise self._error
        return self._results

    def _assign(self) -> None:
        idle = [worker for worker in self._pool.ready() if worker not in self._calls]
        assignment = self._policy(self._pool, self._waiting, idle)
        for worker, indices in assignment.items():
            self._calls[worker] = _Call(indices, self._send(worker, indices))
        taken = {index for indices in assignment.values() for index in indices}
        self._waiting = [index for index in self._waiting if index not in taken]

    def _replies(self) -> Iterator[tuple[Worker, bytes]]:
        """Wait for a tick at most. The usual case, that all reply in time, takes one Ray call."""
        futures = [call.reply for call in self._calls.values()]
        if self._waiting:
            wait_for_any(futures + self._pool.starts())
        elif contents := wait_for_all(futures):
            yield from zip(list(self._calls), contents, strict=True)
        for worker, call in list(self._calls.items()):
            try:
                if content := worker.receive(call.reply):
                    yield worker, content
            except Lost as loss:
                self._recover(worker, loss)

    def _record(self, indices: list[int], reply: Reply) -> None:
        results, error = reply
        for index, result in zip(indices, results, strict=False):
            self._results[index] = result
        if error is not None and indices[len(results)] < self._needed:
            self._error, self._needed = error, indices[len(results)]
            self._waiting = [index for index in self._waiting if index < self._needed]

    def _recover(self, worker: Worker, loss: Lost) -> None:
        indices = [index for index in self._calls.pop(worker).indices if index < self._needed]
        self._pool.replace(worker, loss)
        self._losses.update(indices)
        if any(self._losses[index] == ATTEMPTS for index in indices):
            raise SprankError(
                f"The same piece of work cost {ATTEMPTS} workers in a row; the last was lost "
                f"because {loss}. The usual cause is too little memory: use more nodes or larger "
                "ones."
            ) from loss
        self._waiting = sorted(self._waiting + indices)
