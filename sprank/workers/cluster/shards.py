"""The seam of `sprank.workers.seam`, on a pool of actors."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any, Concatenate, Generic

from sprank.workers.cluster.actor import ShardId, Task, pack, pack_call
from sprank.workers.cluster.dispatch import Dispatch, to_anyone, to_owners
from sprank.workers.cluster.pool import Pool
from sprank.workers.cluster.waiting import Future, put
from sprank.workers.cluster.worker import Worker
from sprank.workers.seam import P, R, Shards, T


@dataclass(frozen=True)
class RayWorkers:
    pool: Pool

    @property
    def count(self) -> int:
        return len(self.pool.owners)

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        call = pack_call(function)

        def send(worker: Worker, indices: list[int]) -> Future:
            return worker.send({}, [(call, pack(items[index])) for index in indices], {})

        return Dispatch(self.pool, len(items), to_anyone, send).results()

    def hold(
        self, function: Callable[..., R], items: Sequence[T], *common: Any
    ) -> AbstractContextManager[Shards[R]]:
        call = pack_call(function)
        derivations: list[Task] = [(call, pack(item)) for item in items]
        return _held(_RayShards(self.pool, derivations, None, [put(value) for value in common]))


@dataclass(frozen=True)
class _RayShards(Generic[T]):
    """Only the derivations are here. A worker is told one before its first task on its shard."""

    pool: Pool
    derivations: list[Task]
    parent: _RayShards[Any] | None
    common: list[Future] = field(default_factory=list)
    """In Ray's object store, which maps it into each process of a machine without a copy."""
    number: int = field(default_factory=itertools.count().__next__)

    def apply(
        self, function: Callable[Concatenate[T, P], R], /, *args: P.args, **kwargs: P.kwargs
    ) -> list[R]:
        call = pack_call(function, *args, **kwargs)

        def send(worker: Worker, indices: list[int]) -> Future:
            missing = self._missing_on(worker, indices)
            return worker.send(missing, self._tasks(call, indices), self._common_for(missing))

        return Dispatch(self.pool, len(self.derivations), to_owners, send).results()

    def derive(
        self, function: Callable[Concatenate[T, P], R], /, *args: P.args, **kwargs: P.kwargs
    ) -> AbstractContextManager[Shards[R]]:
        derivations = self._tasks(
            pack_call(function, *args, **kwargs), range(len(self.derivations))
        )
        return _held(_RayShards(self.pool, derivations, parent=self))

    def _tasks(self, call: bytes, indices: Sequence[int]) -> list[Task]:
        return [(call, (self.number, index)) for index in indices]

    def _common_for(self, missing: dict[ShardId, Task]) -> dict[ShardId, list[Future]]:
        inherited = self.parent._common_for(missing) if self.parent and missing else {}
        return inherited | {
            name: self.common for name in missing if name[0] == self.number and self.common
        }

    def _missing_on(self, worker: Worker, indices: list[int]) -> dict[ShardId, Task]:
        """The derivations that the worker lacks for these shards, their ancestors' included."""
        new = [index for index in indices if (self.number, index) not in worker.known]
        inherited = self.parent._missing_on(worker, new) if self.parent and new else {}
        return inherited | {(self.number, index): self.derivations[index] for index in new}


@contextmanager
def _held(shards: _RayShards[R]) -> Iterator[Shards[R]]:
    try:
        shards.apply(_touch)
        yield shards
    finally:
        with shards.pool.lock:
            for worker in shards.pool.workers:
                worker.forget(lambda name: name[0] == shards.number)
                if shards.common and worker.is_ready:
                    worker.send({}, [], {})  # now, not with its next work: it pins stored objects
        shards.common.clear()


def _touch(shard: object) -> None:
    """Nothing, but the worker has to make the shard to call it."""
