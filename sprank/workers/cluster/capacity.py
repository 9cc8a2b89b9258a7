"""How many CPUs a cluster has, and whether more are coming."""

import time

import ray

from sprank.errors import SprankError
from sprank.messages import option
from sprank.workers.cluster import internals
from sprank.workers.cluster.waiting import signals_held


def total_cpus() -> int:
    return int(ray.cluster_resources().get("CPU", 0))


def free_cpus() -> int:
    return int(ray.available_resources().get("CPU", 0))


class Growth:
    """Watches a cluster that is to provide some number of workers."""

    def __init__(self, workers: int, grace: float) -> None:
        self._workers, self._grace = workers, grace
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
        if self._cpus < self._workers:
            return (
                f"The cluster has {self._cpus} of the {self._workers} CPUs asked for, and no node "
                f"has joined in {self._grace:g} s. Machines may still be starting, or its "
                "autoscaler may be at its limit, which Ray does not report"
            )
        if not free_cpus():
            return "Workers have yet to start, and no CPU is free. Other jobs may hold them"
        return None
