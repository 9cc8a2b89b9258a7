"""The threads of one process. Kernels release the GIL, so they run side by side.

`map` and `split` use the threads of the enclosing `using` block, or else just the caller's.
"""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import pairwise
from numbers import Integral
from pathlib import Path
from typing import Any, Generic, TypeVar

from numpy.typing import NDArray

from sprank.errors import InputError
from sprank.messages import option

R = TypeVar("R")
T = TypeVar("T")

MOST = 1024
LEAST_SHARE = 300_000
"""In nanoseconds. Waking a thread for less work costs more than it saves."""


class Threads:
    """The caller, and `count - 1` helpers that start when they are first needed."""

    def __init__(self, count: int) -> None:
        self.count, self._helpers = count, ThreadPoolExecutor(max(count - 1, 1), "sprank")

    def close(self) -> None:
        self._helpers.shutdown(cancel_futures=True)

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        waiting, results = deque(enumerate(items)), list[Any]([None] * len(items))
        errors: dict[int, BaseException] = {}

        def work() -> None:
            while waiting:
                try:
                    index, item = waiting.popleft()
                except IndexError:  # another thread took the last one
                    return
                try:
                    results[index] = function(item)
                except Exception as error:
                    errors[index] = error
                    waiting.clear()

        helpers = []
        try:
            for _ in range(min(self.count, len(items)) - 1):
                helpers.append(self._helpers.submit(copy_context().run, work))
            work()
        finally:  # also at a signal, which only the caller receives
            waiting.clear()
            started = [helper for helper in helpers if not helper.cancel()]
            wait(started)
        for helper in started:
            helper.result()
        if errors:
            raise errors[min(errors)]
        return results


current: ContextVar[Threads | None] = ContextVar("threads", default=None)


@contextmanager
def using(count: int | None) -> Iterator[None]:
    """With None, as many as `default_count` gives. No thread outlives the block."""
    with closing(Threads(checked(count) or default_count())) as threads:
        token = current.set(threads)
        try:
            yield
        finally:
            current.reset(token)


def checked(count: Any) -> int | None:
    is_number = isinstance(count, Integral) and not isinstance(count, bool)
    if count is not None and not (is_number and 1 <= count <= MOST):
        raise InputError(f"{option('threads')} must be from 1 to {MOST:,}, not {count!r}.")
    return None if count is None else int(count)


def count() -> int:
    return threads.count if (threads := current.get()) else 1


def map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Each idle thread takes the next item. The results, or the earliest error, come in order.

    Calls may nest. When one returns or raises, none of its items is still being worked on.
    """
    threads = current.get()
    if threads and threads.count > 1 and len(items) > 1:
        return threads.map(function, items)
    return [function(item) for item in items]


_compiled: set[object] = set()


def map_kernels(function: Callable[[T], R], items: Sequence[T], variant: object = None) -> list[R]:
    """`map`, for a function that may compile kernels: again for each `variant`.

    The caller takes its very first item alone, since a signal cannot stop a helper's compilation.
    """
    if (key := (function.__code__, variant)) in _compiled or not items:
        return map(function, items)
    first = function(items[0])
    _compiled.add(key)
    return [first, *map(function, items[1:])]


def shares(costs: NDArray[Any]) -> list[slice]:
    """Ranges of some items, whose `costs` are rough nanoseconds, for `map`.

    They shrink toward the end, so that the threads finish together (guided self-scheduling).
    """
    if (threads := count()) == 1 or (total := float(costs.sum())) < 2 * LEAST_SHARE:
        return [slice(0, len(costs))]
    # Each share costs some time under the GIL, and the last one leaves the other threads idle.
    least, left, ends = max(LEAST_SHARE, math.sqrt(total * LEAST_SHARE / 4)), total, []
    while (left := left - max(left / (2 * threads), least)) > least / 2:
        ends.append(total - left)
    cuts = dict.fromkeys([0, *costs.cumsum().searchsorted(ends, "right").tolist(), len(costs)])
    return [slice(*pair) for pair in pairwise(cuts)]


class PerThread(Generic[T]):
    """Scratch memory. A thread gets a value at its first call, and keeps it until `release`."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make, self._held, self._free = make, dict[int, T](), deque[T]()

    def __call__(self) -> T:
        if (thread := threading.get_ident()) not in self._held:
            try:
                self._held[thread] = self._free.pop()
            except IndexError:
                self._held[thread] = self._make()
        return self._held[thread]

    def release(self) -> None:
        if (value := self._held.pop(threading.get_ident(), None)) is not None:
            self._free.append(value)


def default_count() -> int:
    """`OMP_NUM_THREADS`, or else the cores that CPU affinity and a container's quota allow."""
    given = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if given.isdecimal() and int(given):
        return min(int(given), MOST)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, math.ceil(min(cpu_quota(), MOST)))


@cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The least quota, in cores, of this process's control group and those above it."""
    quota, mount, groups = math.inf, root / "sys/fs/cgroup", ["/"]
    with suppress(OSError):
        lines = (line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().split("\n"))
        groups += [at[2] for at in lines if len(at) == 3 and {"", "cpu"} & set(at[1].split(","))]
    paths = (Path(group.lstrip("/")) for group in groups)
    for group in {above for path in paths for above in (path, *path.parents)}:
        version_1 = [mount / "cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")]
        for files in [mount / group / "cpu.max"], version_1:
            with suppress(OSError, ValueError):  # no such file, or the quota `max`
                time, period = (int(word) for file in files for word in file.read_text().split())
                quota = min(quota, time / period) if time > 0 else quota
    return quota
