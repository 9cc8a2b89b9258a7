"""Several threads against one, as medians of alternating turns."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from contextvars import copy_context
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

from jobs.benchmark.steps import open_stepper
from sprank import threads
from sprank.datasets.dataset import Placement, open_dataset
from sprank.kernels.losses import query_losses
from sprank.kernels.scores import score_queries
from sprank.tables.source import Source

_COUNTS = 1, 2, 16
_STEPS = 40


def step_on_threads(data: str, rounds: int) -> dict[str, float]:
    """A step of Algorithm 2. Its serial part is the step with no query for the kernels to walk."""
    with ExitStack() as stack:
        dataset = stack.enter_context(open_dataset(Source(data), Placement(0, threads=1), {}))
        steps = {}
        for count in _COUNTS:
            threads.current.set(stack.enter_context(closing(threads.Threads(count))))
            step = stack.enter_context(open_stepper(dataset)).steps()
            steps[count] = partial(copy_context().run, step)
        turns = np.array([[_timed(step) for step in steps.values()] for _ in range(rounds)])
        with (
            patch("sprank.engines.per_query.score_queries", _no_scores),
            patch("sprank.engines.per_query.query_losses", _no_losses),
        ):
            idle = np.array([[_timed(step) for step in steps.values()] for _ in range(rounds)])
    wall, processor = turns[..., 0], turns[..., 1]
    columns = {"step": wall, "serial part": idle[..., 1]}
    figures = {
        f"{name} on {count}, ms": np.median(ms[:, at])
        for name, ms in columns.items()
        for at, count in enumerate(_COUNTS)
    }
    return figures | {
        "step on 1 / on 2": np.median(wall[:, 0] / wall[:, 1]),
        "processor time that 16 add, ms": np.median(processor[:, 2] - processor[:, 0]),
    }


def _no_scores(*arguments: Any) -> tuple[int, int]:
    topology, features, params, scratch, queries, wanted, out = arguments
    return score_queries(topology, features, params, scratch, queries[:0], wanted, out)


def _no_losses(labels: Any, queries: Any, scores: Any, out: Any) -> None:
    query_losses(labels, queries[:0], scores, out)
    out.fill(0)


def _timed(step: Callable[[], object]) -> tuple[float, float]:
    """The elapsed and the processor time of a step, in ms."""
    step()
    began = time.perf_counter(), time.process_time()
    for _ in range(_STEPS):
        step()
    wall, processor = time.perf_counter() - began[0], time.process_time() - began[1]
    return 1e3 * wall / _STEPS, 1e3 * processor / _STEPS


def rank_on_threads(data: str, model: str, rounds: int) -> dict[str, float]:
    """The whole command, with starting Python and loading."""
    turns = np.array([[_rank(data, model, count) for count in (1, 2)] for _ in range(rounds)])
    seconds, megabytes = turns[..., 0], turns[..., 1]
    return {
        "1 thread, s": np.median(seconds[:, 0]),
        "2 threads, s": np.median(seconds[:, 1]),
        "time on 1 / on 2": np.median(seconds[:, 0] / seconds[:, 1]),
        "1 thread, peak MB": np.median(megabytes[:, 0]),
        "peak on 2 / on 1": np.median(megabytes[:, 1] / megabytes[:, 0]),
    }


def _rank(data: str, model: str, count: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as scratch:
        flags = "--top=20", f"--threads={count}", f"--out={scratch}/top.parquet"
        began = time.perf_counter()
        process = subprocess.Popen([sys.executable, "-m", "sprank", "rank", data, model, *flags])
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit("sprank rank failed.")
        return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e6
