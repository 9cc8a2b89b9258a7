"""The same steps on Ray actors: load time, step time and memory, with one worker and with two."""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack

import numpy as np

from jobs.benchmark.steps import open_adam, open_stepper
from jobs.benchmark.timing import held_megabytes, peak_megabytes
from sprank.datasets.catalog import survey
from sprank.datasets.dataset import load_dataset
from sprank.datasets.fingerprint import fingerprint
from sprank.datasets.request import Request
from sprank.tables import Part, read_part
from sprank.tables.source import Selection, Source
from sprank.workers import cluster

_STEPS = 10
"""Timed together, since samples differ in cost."""
_STEP = "step, ms"
_running: list[Iterator[dict[str, float]]] = []


def scale(data: str, rounds: int) -> dict[str, float]:
    """Each side has a process and a Ray of its own. They take turns at the same steps."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as one, ProcessPoolExecutor(1, context) as two:
        sides = {1: one, 2: two}
        runs = {n: side.submit(_begin, data, n, rounds).result() for n, side in sides.items()}
        turns = [
            [side.submit(_go_on).result()[_STEP] for side in (one, two)] for _ in range(rounds)
        ]
        for n, side in sides.items():
            runs[n] |= {_STEP: float(np.median(turns, axis=0)[n - 1])} | side.submit(
                _go_on
            ).result()
    figures = {f"{n} worker(s): {name}": v for n, run in runs.items() for name, v in run.items()}
    return figures | {
        "step on 1 / on 2": float(np.median(np.divide(*np.transpose(turns)))),
        "held by 2 / by 1": runs[2]["held by all, MB"] / runs[1]["held by all, MB"],
    }


def _begin(data: str, workers: int, rounds: int) -> dict[str, float]:
    _running.append(_side(data, workers, rounds))
    return _go_on()


def _go_on() -> dict[str, float]:
    return next(_running[0])


def _side(data: str, workers: int, rounds: int) -> Iterator[dict[str, float]]:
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
        yield {"load, s": time.perf_counter() - began}
        for _ in range(rounds):
            began = time.perf_counter()
            for _ in range(_STEPS):
                step()
            yield {_STEP: 1e3 * (time.perf_counter() - began) / _STEPS}
        figures = {
            "workers' peak memory, MB": sum(dataset.shards.apply(peak_megabytes)),
            "driver's peak memory, MB": peak_megabytes(),
            "held by all, MB": held_megabytes() + sum(dataset.shards.apply(held_megabytes)),
            "data in Arrow, MB": sum(pool.map(_arrow_bytes, request.parts)) / 1e6,
        }
    yield figures


def _arrow_bytes(part: Part) -> int:
    reading = read_part(part, Source(), Selection())
    return reading.keys.nbytes + reading.features.nbytes
