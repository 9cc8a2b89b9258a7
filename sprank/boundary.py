"""The layers below speak of flags. What reaches Python speaks of parameters."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, get_args

from sprank.alerts import listener
from sprank.datasets.request import KINDS
from sprank.errors import SprankError
from sprank.spelling import flag, in_python
from sprank.training.settings import Settings

_SWITCHES = {"resume", "overwrite", "undirected"}
_OTHERS = "workers", "address", "decimal", "hide", "date_order", "time_unit", "timezone", "shape"
_NAMES = *Settings.model_fields, *KINDS, *_SWITCHES, *_OTHERS
_PARAMETERS = {flag(name): name for name in _NAMES}
_PARAMETERS |= {"--out": "run", "--column": "columns", "--format": "formats"}
_PARAMETERS |= {"--test-queries": "validation"}
_QUOTED = r"""(?<!\w)(?:'[^'\n]*'|"[^"\n]*")"""
"""The user's own names and values, which stay as they are."""
_FLAG = r"(?<![^\s(])--[a-z][a-z\d-]*(?![\w/])"
_WORD = r"\w[\w=+-]*(?:[.,][\w+-]+)*"
_PHRASES = {
    "`--decimal .`": "decimal='.'",
    "`--decimal ,`": "decimal=','",
    "build --shape interactions": "from_interactions",
    "No DATA is": "No data folder is",
    "Give DATA": "Give the data",
}
_PARTS = re.compile(rf"{_QUOTED}|{'|'.join(map(re.escape, _PHRASES))}|({_FLAG})(?: ({_WORD}))?")


@contextmanager
def boundary() -> Iterator[None]:
    """Reword the errors and the log records of a call, and give its alerts as warnings."""
    token, spelling = listener.set(warn), in_python.set(True)
    try:
        yield
    except SprankError as error:
        error.args = (reworded(str(error)),)
        raise
    finally:
        listener.reset(token)
        in_python.reset(spelling)


def warn(message: str) -> None:
    """A warning that points at the caller's own line."""
    level, frame = 1, sys._getframe()
    while frame.f_back and _is_inside(frame):
        level, frame = level + 1, frame.f_back
    warnings.warn(reworded(message), RuntimeWarning, stacklevel=level)


def is_called_by(package: str, function: str) -> bool:
    """Whether that function made this call, with only its own package's code in between."""
    frame: FrameType | None = sys._getframe()
    while frame and (_is_inside(frame) or _package_of(frame) == package):
        if (_package_of(frame), frame.f_code.co_name) == (package, function):
            return True
        frame = frame.f_back
    return False


def reworded(message: str) -> str:
    return _PARTS.sub(_in_parameters, message)


def _in_parameters(found: re.Match[str]) -> str:
    name, word = _PARAMETERS.get(found[1]), found[2] or ""
    if not name:
        return _PHRASES.get(found[0], found[0])
    field = Settings.model_fields.get(name)
    kind = field and field.annotation
    if name in ("columns", "formats") and word:
        key, equals, value = word.partition("=")
        value = value if value in ("NAME", "POSITION") or value.isdecimal() else repr(value)
        return f"{name}={{{key!r}: {value}}}" if equals else f"{name}[{key!r}]"
    if name in _SWITCHES or kind is bool:
        return f"{name}=True {word}".rstrip()
    if re.fullmatch(r"NUMBER|\d[\d.e+-]*", word):
        return f"{name}={word}"
    if set(words := word.split(",")) <= set(_choices(kind)):
        return f"{name}={words if name == 'transforms' else word!r}"
    return f"`{name}` {word}".rstrip()


def _choices(kind: Any) -> Iterator[str]:
    for part in get_args(kind):
        yield from [part] if isinstance(part, str) else _choices(part)


def _is_inside(frame: FrameType) -> bool:
    return _package_of(frame) in ("sprank", "contextlib", "functools")


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def _reword_record(record: logging.LogRecord) -> bool:
    if listener.get():
        record.msg, record.args = reworded(record.getMessage()), ()
    return True


logging.getLogger("sprank").addFilter(_reword_record)
