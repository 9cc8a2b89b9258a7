"""A fixed number of places for workers, kept filled while actors and nodes come and go."""

import logging
import math
import os
import threading
import time
from collections import Counter

from sprank import progress
from sprank.errors import InputError, SprankError
from sprank.messages import option, warn
from sprank.wording import counted
from sprank.workers.cluster import capacity
from sprank.workers.cluster.capacity import Size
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
    """Each shard belongs to a place; another worker stands in while that is empty."""

    def __init__(self, deadlines: Deadlines, environment: dict[str, str]) -> None:
        self._deadlines = deadlines
        self._environment = environment
        self._stand_ins: dict[int, Worker] = {}
        self._failed_starts: Counter[int] = Counter()
        self._threads: int | None = None
        self._next_look = 0.0
        self.workers: list[Worker] = []
        self.owners: list[int] = []
        """The place of each shard, repeated if there are more shards."""
        self.lock = threading.RLock()
        """The driver's threads take turns with the workers."""

    def close(self) -> None:
        with signals_held():
            for worker in self.workers:
                worker.stop()

    def start(self, count: int | None, threads: int | None, is_private: bool) -> None:
        """Wait for `count` workers; by default for one on each node that has free CPUs."""
        with progress.task("Waiting for workers"):
            if count is None:
                self._threads = threads
                free = capacity.free_cpus() or self._wake_cluster()
                nodes = sorted(free, key=free.__getitem__, reverse=True)
                self._grow([self._size_for(free[node], node) for node in nodes])
                total = sum(worker.size.threads for worker in self.workers)
                log.info("Using %s on %s.", counted(total, "thread"), counted(len(nodes), "node"))
            else:
                self._threads, cpus = threads or 1, 1
                if self._threads > 1 and not is_private:
                    if not capacity.total_cpus():
                        self._wake_cluster()  # to see how large its nodes are
                    cpus = capacity.reservation(count, self._threads, self._deadlines.join)
                self._grow([self._size_for(cpus)] * count)
        self.owners = capacity.shard_owners([worker.size.cpus for worker in self.workers])

    def ready(self) -> list[Worker]:
        return [worker for worker in self.workers if worker.is_ready]

    def starts(self) -> list[Future]:
        """What ends when a worker that is on its way arrives."""
        return [worker.heartbeat for worker in self.workers if not worker.is_ready]

    def owner(self, index: int) -> Worker | None:
        """Who serves the shards with this index; None while it is better to wait."""
        own = self.workers[self._place_of(index)]
        if own.is_ready:
            return own
        if index not in self._stand_ins and time.monotonic() > own.launched + self._deadlines.fault:
            self._find_stand_in(index)
        return self._stand_ins.get(index)

    def replace(self, worker: Worker, loss: Lost) -> None:
        place = self.workers.index(worker)
        log.warning("Lost worker %d: %s. Starting another.", place + 1, loss)
        worker.stop()
        self.workers[place] = self._launch(worker.size._replace(node=None))
        self._stand_ins = {i: other for i, other in self._stand_ins.items() if other is not worker}

    def admit_new_workers(self) -> None:
        """Put workers that have started to use, and fail if there has been none for too long."""
        if not self.starts():
            return
        self._check_starts()
        if time.monotonic() > self._next_look:
            self._shrink_a_successor()
            self._next_look = time.monotonic() + 1
        if not self.ready():
            waited = time.monotonic() - max(worker.launched for worker in self.workers)
            if waited > self._deadlines.start:
                raise SprankError(
                    f"Every worker is lost, and the cluster gave no other in "
                    f"{self._deadlines.start:g} s. Add nodes, or raise SPRANK_START_TIMEOUT."
                )

    def _place_of(self, index: int) -> int:
        return self.owners[index % len(self.owners)]

    def _size_for(self, cpus: int, node: str | None = None) -> Size:
        threads = self._threads or cpus
        return Size(min(cpus, threads), threads, node)

    def _launch(self, size: Size) -> Worker:
        return Worker(self._environment, size, self._deadlines.fault)

    def _wake_cluster(self) -> dict[str, int]:
        """The free CPUs once there are any. A worker that waits makes an autoscaler add a node."""
        self._grow([Size()])
        free, scout = Counter(capacity.free_cpus()), self.workers[0]
        self.close()
        self.workers.clear()
        free[scout.node] += 1
        return free & Counter(capacity.node_cpus()) or self._wake_cluster()

    def _shrink_a_successor(self) -> None:
        """One that found no room takes fewer CPUs: at least half, or a stand-in is quicker."""
        for place, worker in enumerate(self.workers):
            if not worker.is_ready and time.monotonic() > worker.launched + self._deadlines.fault:
                cpus = max(capacity.free_cpus().values(), default=0)
                if (worker.size.cpus / 2 if self.ready() else 1) <= cpus < worker.size.cpus:
                    log.warning("Worker %d restarts on %s.", place + 1, counted(cpus, "CPU"))
                    worker.stop()
                    self.workers[place] = self._launch(self._size_for(cpus))
                    return

    def _grow(self, sizes: list[Size]) -> None:
        growth = capacity.Growth(sizes, self._deadlines.join)
        if (cpus := growth.wanted_cpus) > (total := capacity.total_cpus()):
            log.info("Waiting for the cluster to grow from %d CPUs to %d.", total, cpus)
        deadline = time.monotonic() + self._deadlines.start
        while growth.lacks_nodes() and time.monotonic() < deadline:
            time.sleep(TICK)
            growth.fail_if_stuck()
        for size in sizes:
            self.workers.append(self._launch(size))
        warned = False
        while starts := self.starts():
            if time.monotonic() > deadline:
                raise SprankError(
                    f"The cluster gave {len(self.ready())} of {len(sizes)} workers in "
                    f"{self._deadlines.start:g} s; they need "
                    f"{counted(growth.wanted_cpus, 'free CPU')}. Ask for fewer with "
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
                self.workers[place] = self._launch(worker.size)
            if worker.is_ready:
                del self._failed_starts[place]
                self._relieve_stand_ins(place)

    def _find_stand_in(self, index: int) -> None:
        if not (ready := self.ready()):
            return
        if not self._stand_ins:
            log.warning("Going on with %d of %d workers.", len(ready), len(self.workers))
        load = Counter([*self._stand_ins.values(), *(self.workers[at] for at in self.owners)])
        self._stand_ins[index] = min(ready, key=lambda own: (load[own] + 1) / own.size.cpus)

    def _relieve_stand_ins(self, place: int) -> None:
        returned = {index for index in self._stand_ins if self._place_of(index) == place}
        for stand_in in {self._stand_ins.pop(index) for index in returned}:
            stand_in.forget(lambda name: name[1] in returned)
        if returned:
            log.info("Worker %d is back.", place + 1)
