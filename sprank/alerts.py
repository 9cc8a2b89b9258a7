"""Notices that a caller in Python must see, though it may never look at the log."""

from collections.abc import Callable
from contextvars import ContextVar

listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)
"""Set during a call of the Python API."""


def alert(notice: str) -> None:
    if listen := listener.get():
        listen(notice)
