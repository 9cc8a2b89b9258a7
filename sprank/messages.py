"""Messages for both front ends: the command line, and the Python API.

A message names an option by its parameter, and the front end in use spells it. A warning goes to
the log, and in Python it is also a RuntimeWarning.
"""

import logging
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

in_python: ContextVar[bool] = ContextVar("in_python", default=False)
"""Set during a call of the Python API, also in the workers that serve it."""
_has_caller: ContextVar[bool] = ContextVar("has_caller", default=False)
"""Set only in the caller's own thread."""

_FLAGS = {"columns": "--column", "formats": "--format"}
_PARAMETERS = {"out": "run", "test_queries": "validation"}


class Placeholder(str):
    """Stands for a value that the user is to fill in, and so has no quotes in Python."""

    def __repr__(self) -> str:
        return str(self)


NAME, NUMBER, POSITION = map(Placeholder, ("NAME", "NUMBER", "POSITION"))


def option(name: str, value: object = None) -> str:
    """`option("fill", "mean")` is `--fill mean` on the command line and `fill='mean'` in Python."""
    if not in_python.get():
        return " ".join(f"{flag(name)} {word}" for word in _words(value)) or flag(name)
    parameter = _PARAMETERS.get(name, name)
    if value is None:
        return f"`{parameter}`"
    return f"{parameter}={list(value) if isinstance(value, tuple) else value!r}"


def phrase(command_line: str, python: str) -> str:
    """For what the two front ends do not merely spell otherwise."""
    return python if in_python.get() else command_line


def see_flags(*names: str) -> str:
    """To follow a sentence that names settings as they are stored, which is as Python has them."""
    return phrase(f" See {', '.join(map(flag, dict.fromkeys(names)))}.", "")


def bad_settings() -> str:
    return phrase("Bad settings", "Bad parameters")


def flag(name: str) -> str:
    return _FLAGS.get(name) or "--" + name.rstrip("_").replace("_", "-")


def _words(value: object) -> list[str]:
    if value is None or value is True:
        return []
    if isinstance(value, Mapping):
        return [f"{key}={item}" for key, item in value.items()]
    return [",".join(value) if isinstance(value, list | tuple) else str(value)]


@contextmanager
def python_api() -> Iterator[None]:
    """Marks a call of the Python API."""
    tokens = in_python.set(True), _has_caller.set(True)
    try:
        yield
    finally:
        for token in tokens:
            token.var.reset(token)


def warn(message: str) -> None:
    logging.getLogger("sprank").warning(message)
    warn_in_python(message)


def warn_in_python(message: str) -> None:
    """A RuntimeWarning at the caller's own line, since a program may never look at the log."""
    if _has_caller.get():
        warnings.warn(message, RuntimeWarning, stacklevel=len(callers()) + 1)


def callers(*packages: str) -> list[tuple[str, str]]:
    """Each frame's package and function, up the stack while it is in sprank or these packages."""
    frame: FrameType | None = sys._getframe(1)
    found = []
    while frame:
        package = str(frame.f_globals.get("__name__", "")).partition(".")[0]
        if package not in ("sprank", "contextlib", "functools", *packages):
            break
        found.append((package, frame.f_code.co_name))
        frame = frame.f_back
    return found


def is_users_column(column: str) -> bool:
    """Whether dropping it deserves a warning. A frame's row numbers are a column only in Arrow."""
    return not column.startswith("__index_level_")
