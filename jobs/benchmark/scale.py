"""The same steps on Ray actors: load time, step time and memory, with one worker and with two."""

import time
from contextlib import ExitStack

from jobs.benchmark.steps import open_adam, open_stepper
from jobs.benchmark.timing import best_times, held_megabytes, peak_megabytes
from sprank.graphs.catalog import survey
from sprank.graphs.dataset import load_dataset
from sprank.graphs.fingerprint import fingerprint
from sprank.graphs.request import Request
from sprank.tables import Part, read_part
from sprank.tables.source import Selection, Source
from sprank.workers import cluster

_STEPS = 10
"""Timed together, since samples differ in cost."""


def scale(data: str, workers: int, rounds: int) -> dict[str, float]:
    """Loading covers all that `train` does before its first step, but for starting Ray."""
    request = Request.of(Source(data), {}, labels=True)
    with ExitStack() as stack:
        pool = stack.enter_context(cluster.connect(workers, None))
        began = time.perf_counter()
        dataset = stack.enter_context(load_dataset(survey(request, pool), pool))
        fingerprint(dataset)
        if dataset.network:
            step = stack.enter_context(open_adam(dataset))
        else:
            step = stack.enter_context(open_stepper(dataset)).steps()
        step()
        figures = {"load, s": time.perf_counter() - began}
        turn = best_times({"steps": lambda: [step() for _ in range(_STEPS)]}, rounds)["steps"]
        return figures | {
            "step, ms": turn / _STEPS,
            "workers' peak memory, MB": sum(dataset.shards.apply(peak_megabytes)),
            "driver's peak memory, MB": peak_megabytes(),
            "held by all, MB": held_megabytes() + sum(dataset.shards.apply(held_megabytes)),
            "data in Arrow, MB": sum(pool.map(_arrow_bytes, request.parts)) / 1e6,
        }


def _arrow_bytes(part: Part) -> int:
    reading = read_part(part, Source(), Selection())
    return reading.keys.nbytes + reading.features.nbytes
