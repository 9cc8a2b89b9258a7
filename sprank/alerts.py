"""Notices that a caller in Python must see, though it may never look at the log."""

import logging
from collections.abc import Callable
from contextvars import ContextVar

listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)
"""Set during a call of the Python API."""


def alert(notice: str) -> None:
    if listen := listener.get():
        listen(notice)


def warn(notice: str) -> None:
    """Both log it as a warning and alert."""
    logging.getLogger("sprank").warning(notice)
    alert(notice)


def is_missed(column: str) -> bool:
    """Whether to alert when it is dropped. A frame's row numbers become a column only in Arrow."""
    return not column.startswith("__index_level_")
