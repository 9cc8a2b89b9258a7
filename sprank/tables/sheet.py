"""A table as it was stored, before any of its cells is interpreted."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from lzma import LZMAError

import pyarrow as pa

from sprank.errors import InputError, is_out_of_memory
from sprank.problems import Problem
from sprank.tables import limits


class Unreadable(InputError):
    """A fault that leaves nothing to read."""

    def __init__(self, what: str, example: str = "", remedy: str = "", count: int = 1) -> None:
        self.problem = Problem(what, example, remedy, count)
        super().__init__(str(self.problem))


@dataclass(frozen=True)
class Sheet:
    name: str
    table: pa.Table
    place: Callable[[int], str]
    """Where a person finds a row, given its index: `line 17`."""
    delimiter: str | None = None
    """None unless the cells come from a text file."""
    fixed: bool = False
    """The format, not a header, names the columns."""
    sparse: bool = False
    """Features are numbered, and one that the file never mentions is 0."""
    asides: Mapping[str, str] = field(default_factory=dict)
    """Columns that the storage added, with what they are."""
    problems: tuple[Problem, ...] = ()
    in_memory: bool = False
    """It is the user's frame, where a dictionary means categories and is no mere encoding."""
    form: str = "a table in memory"
    """How it was read, for `check` to say."""
    notices: tuple[Problem, ...] = ()
    """What was guessed or left out, and how to overrule it. They do not name the file."""
    undirected: bool = False
    """A banner or a comment says that its edges lead both ways."""
    categories: frozenset[str] = frozenset()
    """The columns that were categories in the frame that it was saved from."""

    def noting(self, *notices: Problem) -> "Sheet":
        return replace(self, notices=(*self.notices, *notices))


@contextmanager
def library_faults(what: str, remedy: str) -> Iterator[None]:
    """Turn a library's complaint about a file's content into the reason for refusing it."""
    try:
        yield
    except (OSError, EOFError, ValueError, OverflowError, LZMAError, pa.ArrowException) as error:
        if is_out_of_memory(error) or isinstance(error, InputError):
            raise
        reason = ascii(str(error).strip().partition("\n")[0][:200].rstrip("."))[1:-1]
        raise Unreadable(what, reason, remedy) from error


def check_size(name: str, rows: int, columns: int) -> None:
    if columns > limits.FEATURES:
        what = f"{name} has {columns:,} columns; the limit is {limits.FEATURES:,}"
        raise Unreadable(what, remedy="Save only the columns that you need.")
    if rows * columns > limits.PART_CELLS:
        what = f"{name} has {rows * columns:,} cells in one piece"
        remedy = f"The limit is {limits.PART_CELLS:,}: split it into a folder of parts."
        raise Unreadable(what, remedy=remedy)


@dataclass(frozen=True)
class Bulk:
    """What a file holds once it is decoded, as far as that is known."""

    name: str
    stored: int
    """Bytes as stored."""
    rows: int = 0
    text: int = 0
    """Bytes, which count twice: reading copies them."""
    numbers: int = 0
    """Bytes."""

    @property
    def fits(self) -> bool:
        return 32 * self.rows + 2 * self.text + self.numbers <= self._allowed

    def check(self, remedy: str = "If that is intended, split it into a folder of parts.") -> None:
        if not self.fits:
            sizes = f"from {self.stored:,} bytes to more than {self._allowed:,} in memory"
            raise Unreadable(f"{self.name} expands {sizes}, the limit for its size", remedy=remedy)

    @property
    def _allowed(self) -> int:
        return max(limits.EXPANDED_BYTES, limits.EXPANSION * self.stored)


def shown(value: object) -> str:
    """A value as a message quotes it: short, and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
