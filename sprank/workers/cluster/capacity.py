"""How many CPUs a cluster has, how workers divide them, and whether more are coming."""

import time
from operator import truediv
from typing import NamedTuple

import ray

from sprank.errors import SprankError
from sprank.messages import option
from sprank.workers.cluster import internals
from sprank.workers.cluster.waiting import TICK, signals_held

_STATUS_SECONDS = 10
"""By then, a new cluster has reported whether it has an autoscaler."""
_MOST_SHARDS = 4
"""For one worker. Each shard of a network weighs the edges for itself."""


class Size(NamedTuple):
    """Of one worker."""

    cpus: int = 1
    """What Ray reserves for it."""
    threads: int = 1
    node: str | None = None


def total_cpus() -> int:
    return int(ray.cluster_resources().get("CPU", 0))


@signals_held()
def node_cpus() -> dict[str, int]:
    return {n["NodeID"]: int(n["Resources"].get("CPU", 0)) for n in ray.nodes() if n["Alive"]}


@signals_held()
def free_cpus() -> dict[str, int]:
    """By node, for the nodes that have any."""
    cpus = node_cpus()
    if (free := internals.free_resources()) is not None:
        cpus = {node: int(free.get(node, {}).get("CPU", 0)) for node in cpus}
    return {node: count for node, count in cpus.items() if count > 0}


def reservation(workers: int, threads: int, grace: float) -> int:
    """The CPUs for each worker: one for each thread, or fewer if those would never come."""
    most = max(1, min(threads, max(node_cpus().values())))
    deadline = time.monotonic() + min(grace, _STATUS_SECONDS)
    while True:
        free, fits = free_cpus().values(), most
        while fits > 1 and sum(cpus // fits for cpus in free) < workers:
            fits -= 1
        with signals_held():
            if fits == most or internals.has_no_autoscaler():
                return fits
        if time.monotonic() > deadline:
            return most
        time.sleep(TICK)


def shard_owners(cpus: list[int]) -> list[int]:
    """A worker for each shard: as few shards as give each worker about its CPUs' share."""
    choices = [
        [max(1, round(most * own / max(cpus))) for own in cpus]
        for most in range(1, _MOST_SHARDS + 1)
    ]
    times = [max(map(truediv, shards, cpus)) / sum(shards) for shards in choices]
    shards = next(own for own, took in zip(choices, times, strict=True) if took < 1.1 * min(times))
    return [place for lap in range(max(shards)) for place, own in enumerate(shards) if own > lap]


class Growth:
    """Watches a cluster that is to provide some number of workers."""

    def __init__(self, sizes: list[Size], grace: float) -> None:
        self._workers, self._grace = len(sizes), grace
        self.wanted_cpus = sum(size.cpus for size in sizes)
        self._cpus, self._changed = total_cpus(), time.monotonic()

    @signals_held()
    def lacks_nodes(self) -> bool:
        """Whether nodes must join of their own accord, since asking for workers brings none."""
        return self._cpus < self._workers and internals.has_no_autoscaler()

    @signals_held()
    def fail_if_stuck(self) -> None:
        """Fail where it is known that the cluster will not become large enough."""
        if (cpus := total_cpus()) != self._cpus:
            self._cpus, self._changed = cpus, time.monotonic()
        if time.monotonic() > self._changed + self._grace and self.lacks_nodes():
            raise SprankError(
                f"The cluster cannot give {self._workers} workers: each needs a CPU, and it has "
                f"{cpus}. It has no autoscaler, and no node joined in {self._grace:g} s. Ask for "
                f"fewer with {option('workers')}, or raise SPRANK_JOIN_TIMEOUT if nodes are on "
                "their way."
            )

    @signals_held()
    def shortage(self) -> str | None:
        """Why workers are still missing, once the cluster has stopped growing."""
        if time.monotonic() <= self._changed + self._grace:
            return None
        if self._cpus < self.wanted_cpus:
            return (
                f"The cluster has {self._cpus} of the {self.wanted_cpus} CPUs asked for, and no "
                f"node has joined in {self._grace:g} s. Machines may still be starting, or its "
                "autoscaler may be at its limit, which Ray does not report"
            )
        if max(free_cpus().values(), default=0) < self.wanted_cpus // self._workers:
            return "Workers have yet to start, and too few CPUs are free. Other jobs may hold them"
        return None
