"""Keeps BLAS to one thread while SciPy's optimiser runs its own code, and no longer.

L-BFGS-B's matrices are tiny, but they wake OpenBLAS's threads, which then spin on every core.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller, _lock, _limit = cache(ThreadpoolController), threading.Lock(), ExitStack()
_users = 0
"""The setting is the process's, so the last thread to leave restores it."""


@contextmanager
def limited(change: int) -> Iterator[None]:
    """1 sets the limit, -1 lifts that of the enclosing block, and 0 does nothing."""
    try:
        _count(change)
        yield
    finally:
        _count(-change)


def _count(change: int) -> None:
    global _users
    with _lock:
        _users += change
        if not _users:
            _limit.close()
        elif _users == change:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))


def _lift_in_child() -> None:
    """The threads that set the limit do not exist there."""
    global _users
    _users = 0
    _limit.close()
    _lock.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lift_in_child
    )
