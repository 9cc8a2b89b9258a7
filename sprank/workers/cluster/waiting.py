"""Short waits on Ray, between which a signal's handler can run."""

import _signal  # type: ignore[import-not-found]
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import ray
from ray.exceptions import RayError

from sprank.errors import SprankError

Future = Any
"""A `ray.ObjectRef`."""

TICK = 0.1
"""The longest that one wait lasts, in seconds. It ends at once when the result arrives."""


@contextmanager
def signals_held() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM until the block ends, and then put their handlers back.

    Ray's compiled code runs Python's signal handlers, but loses what they raise. `_signal` is
    `signal` without the conversions to enums, which take most of its time.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    arrived: list[int] = []
    handlers = {
        number: _signal.signal(number, lambda number, _: arrived.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            _signal.signal(number, _signal.SIG_DFL if handler is None else handler)
        if arrived and callable(handler := handlers[signal.Signals(arrived[0])]):
            handler(arrived[0], None)  # sent again, it would count as a second signal
        elif arrived:
            signal.raise_signal(arrived[0])


def wait_for_all(futures: list[Future]) -> list[Any] | None:
    """Every result, if all of them arrive within a tick and none is a failure."""
    with signals_held():
        try:
            return list(ray.get(futures, timeout=TICK))
        except RayError:
            return None


def wait_for_any(futures: list[Future]) -> None:
    """Return when one of them has ended, or after a tick."""
    with signals_held():
        ray.wait(futures, timeout=TICK)


def result_of(future: Future) -> Any | None:
    """The result, or None while there is none. A failure raises a `RayError`."""
    with signals_held():
        ended, _ = ray.wait([future], timeout=0)
        return ray.get(future) if ended else None


def put(value: object) -> Future:
    """Store a value in Ray's object store, for as long as anyone holds the result."""
    with signals_held():
        try:
            return ray.put(value)
        except (RayError, OSError) as error:
            raise SprankError(f"Ray's object store cannot hold the graph: {error}") from error
