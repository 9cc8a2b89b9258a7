"""The same steps on Ray actors: load time, step time and memory, with one worker and with two."""

import multiprocessing
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from multiprocessing.connection import Connection

import numpy as np

from jobs.benchmark.steps import open_adam, open_stepper
from jobs.benchmark.timing import held_megabytes, peak_megabytes
from sprank.datasets.catalog import survey
from sprank.datasets.dataset import NetworkDataset, load_dataset
from sprank.datasets.fingerprint import fingerprint
from sprank.datasets.request import DataRequest
from sprank.tables.discovery import Part
from sprank.tables.reading import read_part
from sprank.tables.source import Selection, Source
from sprank.workers import cluster

_STEPS = 10
"""Timed together, since samples differ in cost."""


def scale(data: str, rounds: int) -> dict[str, float]:
    """Each side has a process and a Ray of its own. They take turns at the same steps."""
    with _process(data, 1, rounds) as one, _process(data, 2, rounds) as two:
        runs = {1: one(), 2: two()}
        turns = np.array([[one()["step, ms"], two()["step, ms"]] for _ in range(rounds)])
        for (workers, side), steps in zip({1: one, 2: two}.items(), turns.T, strict=True):
            runs[workers] |= {"step, ms": float(np.median(steps))} | side()
    figures = {f"{n} worker(s): {name}": v for n, run in runs.items() for name, v in run.items()}
    return figures | {
        "step on 1 / on 2": float(np.median(turns[:, 0] / turns[:, 1])),
        "held by 2 / by 1": runs[2]["held by all, MB"] / runs[1]["held by all, MB"],
    }


@contextmanager
def _process(data: str, workers: int, rounds: int) -> Iterator[Callable[[], dict[str, float]]]:
    """Runs `_side` in a new process. Each call lets it go on to its next figures."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, data, workers, rounds))
    process.start()
    theirs.close()

    def go_on() -> dict[str, float]:
        ours.send(None)
        return ours.recv()

    try:
        yield go_on
    finally:
        ours.close()
        process.join()


def _serve(pipe: Connection, data: str, workers: int, rounds: int) -> None:
    with closing(_side(data, workers, rounds)) as side, suppress(EOFError):
        while True:
            pipe.recv()
            pipe.send(next(side))


def _side(data: str, workers: int, rounds: int) -> Generator[dict[str, float]]:
    """Loading covers all that `train` does before its first step, but for starting Ray."""
    request = DataRequest.of(Source(data), {}, labels=True)
    with ExitStack() as stack:
        pool = stack.enter_context(cluster.connect(workers, None))
        began = time.perf_counter()
        dataset = stack.enter_context(load_dataset(survey(request, pool), pool))
        fingerprint(dataset)
        if isinstance(dataset, NetworkDataset):
            step = stack.enter_context(open_adam(dataset))
        else:
            step = stack.enter_context(open_stepper(dataset)).steps()
        step()
        yield {"load, s": time.perf_counter() - began}
        for _ in range(rounds):
            began = time.perf_counter()
            for _ in range(_STEPS):
                step()
            yield {"step, ms": 1e3 * (time.perf_counter() - began) / _STEPS}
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
