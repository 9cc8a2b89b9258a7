"""Timings that compare fairly on a machine whose speed drifts."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

_TURN_SECONDS = 0.25


def best_times(tasks: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The tasks take turns, each repeated within its turn. Returns each one's quickest, in ms."""
    best = dict.fromkeys(tasks, float("inf"))
    for _ in range(rounds):
        for name, task in tasks.items():
            turn_ends = time.perf_counter() + _TURN_SECONDS
            while (began := time.perf_counter()) < turn_ends:
                task()
                best[name] = min(best[name], 1e3 * (time.perf_counter() - began))
    return best


def peak_megabytes(_: object = None) -> float:
    """The most resident memory that this process has had."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def held_megabytes(_: object = None) -> float:
    """The resident memory of this process now, with its share of what others map too."""
    status = Path("/proc/self/smaps_rollup").read_text()
    return int(status.partition("Pss:")[2].split()[0]) * 1024 / 1e6
