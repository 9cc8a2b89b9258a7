"""A call of the Python API: its messages name parameters, and its warnings are Python's."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from sprank.alerts import listener
from sprank.spelling import in_python


@contextmanager
def boundary() -> Iterator[None]:
    token, spelling = listener.set(warn), in_python.set(True)
    try:
        yield
    finally:
        listener.reset(token)
        in_python.reset(spelling)


def warn(message: str) -> None:
    """A warning that points at the caller's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and _is_inside(frame):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def is_called_by(package: str, function: str) -> bool:
    """Whether that function made this call, with only its own package's code in between."""
    frame: FrameType | None = sys._getframe()
    while frame and (_is_inside(frame) or _package_of(frame) == package):
        if (_package_of(frame), frame.f_code.co_name) == (package, function):
            return True
        frame = frame.f_back
    return False


def _is_inside(frame: FrameType) -> bool:
    return _package_of(frame) in ("sprank", "contextlib", "functools")


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]
