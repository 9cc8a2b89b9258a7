"""A message names an option by its parameter, and the front end in use spells it."""

from collections.abc import Mapping
from contextvars import ContextVar

in_python: ContextVar[bool] = ContextVar("in_python", default=False)
"""Set during a call of the Python API. Otherwise the front end is the command line."""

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
        return " ".join([flag(name), *_words(value)])
    parameter = _PARAMETERS.get(name, name)
    if value is None:
        return f"`{parameter}`"
    return f"{parameter}={list(value) if isinstance(value, tuple) else value!r}"


def phrase(command_line: str, python: str) -> str:
    """For what the two front ends do not merely spell otherwise."""
    return python if in_python.get() else command_line


def flag(name: str) -> str:
    return _FLAGS.get(name) or "--" + name.rstrip("_").replace("_", "-")


def _words(value: object) -> list[str]:
    if value is None or value is True:
        return []
    if isinstance(value, Mapping):
        return [f"{key}={item}" for key, item in value.items()]
    return [",".join(value) if isinstance(value, list | tuple) else str(value)]
