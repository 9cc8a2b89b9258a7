"""Let the host program fork at any moment.

A child has only the thread that forked, so a lock that another thread held stays locked for ever.
A fork therefore waits until no other thread compiles, or does work that asked it to.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_TIMEOUT = 5.0
"""Seconds. The work may itself be waiting for the thread that forks."""

_gate = threading.RLock()
_running: set[threading.Event] = set()
compiler_locks: list[Any] = []
"""Numba's and LLVM's, where `compile.py` finds them."""


@contextmanager
def between_forks() -> Iterator[None]:
    """For work whose locks are out of reach, such as Arrow's and those of imports."""
    done = threading.Event()
    try:
        with _gate:
            _running.add(done)
        yield
    finally:
        _running.discard(done)
        done.set()


def _before() -> None:
    _gate.acquire()
    deadline = time.monotonic() + _TIMEOUT
    for done in list(_running):
        done.wait(deadline - time.monotonic())
    for lock in compiler_locks:
        lock.acquire()


def _after() -> None:
    for lock in (_gate, *compiler_locks):
        lock.release()


def _in_child() -> None:
    _running.clear()
    _after()


if hasattr(os, "register_at_fork"):  # Windows does not fork
    os.register_at_fork(before=_before, after_in_parent=_after, after_in_child=_in_child)
