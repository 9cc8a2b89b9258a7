"""The driver's handle on one actor: what it knows, and whether it still lives."""

import time
from collections.abc import Callable
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from sprank.workers.cluster.actor import ShardId, SprankWorker, Task, end_process, pack
from sprank.workers.cluster.capacity import Size
from sprank.workers.cluster.waiting import Future, result_of

_HEARTBEAT_SECONDS = 1.0


class Lost(Exception):
    """An actor died or froze; the text says how."""


class Worker:
    """An actor from its launch to its end. It is never restarted: a new one takes its place."""

    def __init__(self, environment: dict[str, str], size: Size, timeout: float) -> None:
        where = NodeAffinitySchedulingStrategy(size.node, soft=True) if size.node else "SPREAD"
        self.size = size
        self.actor = SprankWorker.options(  # type: ignore[attr-defined]
            num_cpus=size.cpus, scheduling_strategy=where
        ).remote(environment, size.threads)
        self._run = self.actor.run.remote
        self._timeout = timeout
        self._identity: tuple[str, int] | None = None
        self._unwanted: list[ShardId] = []
        self.known: set[ShardId] = set()
        self.launched = self._last_contact = time.monotonic()
        self.heartbeat: Future | None = self.actor.identity.remote()

    @property
    def is_ready(self) -> bool:
        return self._identity is not None

    @property
    def node(self) -> str:
        assert self._identity
        return self._identity[0]

    def check_start(self) -> None:
        """Notice that the actor has started, or raise `Lost` if it could not."""
        self._identity = _outcome(self.heartbeat)
        if self.is_ready:
            self.heartbeat = None

    def send(
        self, derivations: dict[ShardId, Task], tasks: list[Task], common: dict[ShardId, Any]
    ) -> Future:
        request = pack((self._unwanted, derivations, tasks))
        reply = self._run(request, common) if common else self._run(request)
        self.known.update(derivations)
        self._unwanted = []
        self.heartbeat, self._last_contact = None, time.monotonic()
        return reply

    def receive(self, reply: Future) -> bytes | None:
        """The reply, or None while the actor is busy. Raises `Lost` if it will never come."""
        content: bytes | None = _outcome(reply)
        if content is None:
            self._check_heartbeat()
        return content

    def forget(self, is_unwanted: Callable[[ShardId], bool]) -> None:
        """Have the actor drop these shards before it does anything else."""
        names = list(filter(is_unwanted, self.known))
        self.known.difference_update(names)
        self._unwanted += names

    def stop(self) -> None:
        ray.kill(self.actor)

    def _check_heartbeat(self) -> None:
        now = time.monotonic()
        if self.heartbeat is None:
            if now - self._last_contact > _HEARTBEAT_SECONDS:
                self.heartbeat, self._last_contact = self.actor.identity.remote(), now
        elif _outcome(self.heartbeat):
            self.heartbeat = None
        elif now - self._last_contact > self._timeout:
            self._end_process()
            raise Lost(f"it did not answer for {self._timeout:g} s")

    def _end_process(self) -> None:
        assert self._identity
        node, pid = self._identity
        there = NodeAffinitySchedulingStrategy(node, soft=False)
        end_process.options(scheduling_strategy=there).remote(pid)


def _outcome(future: Future) -> Any | None:
    try:
        return result_of(future)
    except RayTaskError as error:
        raise error.cause from None
    except RayError as error:
        raise Lost(_reason(error)) from error


def _reason(error: RayError) -> str:
    if isinstance(error, ray.exceptions.OutOfMemoryError):
        return "its node ran out of memory"
    if getattr(error, "actor_init_failed", False):
        return str(error).strip().splitlines()[-1]
    if isinstance(error, ray.exceptions.RayActorError):
        return "its process or its node ended"
    return str(error).strip()
