"""What a step costs the driver, which calls every actor: the limit on a cluster's size."""

import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

from jobs.benchmark.steps import open_stepper
from sprank.datasets.catalog import survey
from sprank.datasets.dataset import load_dataset
from sprank.datasets.request import DataRequest
from sprank.tables.source import Source
from sprank.workers import cluster

_ACTORS = 1, 2, 4, 8, 16
_STEPS = 30


def driver_cost(data: str, rounds: int) -> dict[str, float]:
    """Processor time of all the driver's threads, Ray's included, as medians of turns."""
    import ray

    from sprank.workers.cluster.shards import RayWorkers

    @dataclass(frozen=True)
    class Some(RayWorkers):
        count: int = 1

    def call_empty(methods: list[Any]) -> None:
        ray.get([method.remote() for method in methods])

    tasks: dict[str, Callable[[], object]] = {}
    with ExitStack() as stack:
        workers = stack.enter_context(cluster.connect(max(_ACTORS), None))
        assert isinstance(workers, RayWorkers)
        catalog = survey(DataRequest.of(Source(data), {}, labels=True), workers)
        empty = [worker.actor.__ray_ready__ for worker in workers.pool.workers]
        for count in _ACTORS:
            dataset = stack.enter_context(load_dataset(catalog, Some(workers.pool, count)))
            step = stack.enter_context(open_stepper(dataset)).steps()
            step()
            tasks[f"{count} actor(s): step, ms"] = step
            tasks[f"{count} actor(s): empty calls, ms"] = partial(call_empty, empty[:count])
        turns = defaultdict(list)
        for _ in range(rounds):
            for name, task in tasks.items():
                began = time.process_time()
                for _ in range(_STEPS):
                    task()
                turns[name].append(1e3 * (time.process_time() - began) / _STEPS)
    return {name: median(own) for name, own in turns.items()}
