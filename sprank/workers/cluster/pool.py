"""A fixed number of places for workers, kept filled while actors and nodes come and go."""

import logging
import math
import os
import time
from collections import Counter

from sprank import progress
from sprank.errors import InputError, SprankError
from sprank.messages import option, warn
from sprank.workers.cluster import capacity
from sprank.workers.cluster.waiting import TICK, Future, signals_held, wait_for_any
from sprank.workers.cluster.worker import Lost, Worker

log = logging.getLogger("sprank")

ATTEMPTS = 3
"""How often one start, or one piece of work, may cost a worker before the run gives up."""


class Deadlines:
    """In seconds, as the environment sets them."""

    def __init__(self) -> None:
        self.start = _seconds("SPRANK_START_TIMEOUT", 600)
        """For the cluster to provide workers, which may take new machines."""
        self.fault = _seconds("SPRANK_FAULT_TIMEOUT", 60)
        """For a worker to answer its heartbeat, and for a lost one's successor to start."""
        self.join = _seconds("SPRANK_JOIN_TIMEOUT", 60)
        """For the next node to join a cluster that is too small. With an autoscaler, to warn."""


def _seconds(variable: str, default: float) -> float:
    text = os.environ.get(variable) or str(default)
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise InputError(f"{variable} must be a number of seconds above 0, not {text!r}.")
    return seconds


class Pool:
    """Shard i belongs to place i mod the size; another worker stands in while that is empty."""

    def __init__(self, deadlines: Deadlines, environment: dict[str, str]) -> None:
        self._deadlines = deadlines
        self._environment = environment
        self._stand_ins: dict[int, Worker] = {}
        self._failed_starts: Counter[int] = Counter()
        self.workers: list[Worker] = []

    def close(self) -> None:
        with signals_held():
            for worker in self.workers:
                worker.stop()

    def start(self, size: int | None) -> None:
        """Wait for `size` workers; by default for one on each free CPU."""
        with progress.task("Waiting for workers"):
            self._grow(size or capacity.free_cpus() or self._wake_cluster())

    def ready(self) -> list[Worker]:
        return [worker for worker in self.workers if worker.is_ready]

    def starts(self) -> list[Future]:
        """What ends when a worker that is on its way arrives."""
        return [worker.heartbeat for worker in self.workers if not worker.is_ready]

    def owner(self, index: int) -> Worker | None:
        """Who serves the shards with this index; None while it is better to wait."""
        own = self.workers[index % len(self.workers)]
        if own.is_ready:
            return own
        if index not in self._stand_ins and time.monotonic() > own.launched + self._deadlines.fault:
            self._find_stand_in(index)
        return self._stand_ins.get(index)

    def replace(self, worker: Worker, loss: Lost) -> None:
        place = self.workers.index(worker)
        log.warning("Lost worker %d: %s. Starting another.", place + 1, loss)
        worker.stop()
        self.workers[place] = self._launch()
        self._stand_ins = {i: other for i, other in self._stand_ins.items() if other is not worker}

    def admit_new_workers(self) -> None:
        """Put workers that have started to use, and fail if there has been none for too long."""
        self._check_starts()
        if not self.ready():
            waited = time.monotonic() - max(worker.launched for worker in self.workers)
            if waited > self._deadlines.start:
                raise SprankError(
                    f"Every worker is lost, and the cluster gave no other in "
                    f"{self._deadlines.start:g} s. Add nodes, or raise SPRANK_START_TIMEOUT."
                )

    def _launch(self) -> Worker:
        return Worker(self._environment, self._deadlines.fault)

    def _wake_cluster(self) -> int:
        """With no CPU free, ask for one worker, and count the CPUs that an autoscaler adds."""
        before = capacity.total_cpus()
        self._grow(1)
        return max(1, capacity.total_cpus() - before)

    def _grow(self, size: int) -> None:
        growth = capacity.Growth(size, self._deadlines.join)
        if size > (total := capacity.total_cpus()):
            log.info("Waiting for the cluster to grow from %d CPUs to %d.", total, size)
        deadline = time.monotonic() + self._deadlines.start
        while growth.lacks_nodes() and time.monotonic() < deadline:
            time.sleep(TICK)
            growth.fail_if_stuck()
        self.workers += [self._launch() for _ in range(size - len(self.workers))]
        warned = False
        while starts := self.starts():
            if time.monotonic() > deadline:
                raise SprankError(
                    f"The cluster gave {len(self.ready())} of {size} workers in "
                    f"{self._deadlines.start:g} s; each needs a free CPU. Ask for fewer with "
                    f"{option('workers')}, add nodes, or raise SPRANK_START_TIMEOUT."
                )
            if not warned and (shortage := growth.shortage()):
                warn(
                    f"{shortage}. The wait ends after {self._deadlines.start:g} s in all "
                    f"(SPRANK_START_TIMEOUT); or stop, and ask for fewer with {option('workers')}."
                )
                warned = True
            wait_for_any(starts)
            growth.fail_if_stuck()
            self._check_starts()

    def _check_starts(self) -> None:
        for place, worker in enumerate(self.workers):
            if worker.is_ready:
                continue
            try:
                worker.check_start()
            except Lost as loss:
                self._failed_starts[place] += 1
                if self._failed_starts[place] == ATTEMPTS:
                    raise SprankError(f"A worker cannot start: {loss}") from loss
                self.workers[place] = self._launch()
            if worker.is_ready:
                del self._failed_starts[place]
                self._relieve_stand_ins(place)

    def _find_stand_in(self, index: int) -> None:
        if not (ready := self.ready()):
            return
        if not self._stand_ins:
            log.warning("Going on with %d of %d workers.", len(ready), len(self.workers))
        load = Counter(self._stand_ins.values())
        self._stand_ins[index] = min(ready, key=lambda worker: load[worker])

    def _relieve_stand_ins(self, place: int) -> None:
        returned = {index for index in self._stand_ins if index % len(self.workers) == place}
        for stand_in in {self._stand_ins.pop(index) for index in returned}:
            stand_in.forget(lambda name: name[1] in returned)
        if returned:
            log.info("Worker %d is back.", place + 1)
