"""A table as it was stored, before any of its cells is interpreted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import pyarrow as pa

from sprank.errors import InputError
from sprank.tables import limits
from sprank.tables.problems import Problem


class Unreadable(InputError):
    """A fault that leaves nothing to read."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.problem = problem


@dataclass(frozen=True)
class Sheet:
    name: str
    table: pa.Table
    place: Callable[[int], str]
    """Where a person finds a row, given its index: `line 17`."""
    delimiter: str | None = None
    """None unless the cells come from a text file."""
    fixed: bool = False
    """The format, not a header, names the columns, and all but the ids are numbers."""
    sparse: bool = False
    """Features are numbered, and one that the file never mentions is 0."""
    asides: Mapping[str, str] = field(default_factory=dict)
    """Columns that the storage added, with what they are."""
    problems: tuple[Problem, ...] = ()
    in_memory: bool = False
    """It is the user's frame, where a dictionary means categories and is no mere encoding."""


def check_size(name: str, rows: int, columns: int) -> None:
    if columns > limits.FEATURES:
        what = f"{name} has {columns:,} columns; the limit is {limits.FEATURES:,}"
        raise Unreadable(Problem(what, remedy="Save only the columns that you need."))
    if rows * columns > limits.PART_CELLS:
        what = f"{name} has {rows * columns:,} cells in one piece"
        remedy = f"The limit is {limits.PART_CELLS:,}: split it into a folder of parts."
        raise Unreadable(Problem(what, remedy=remedy))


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
            what = (
                f"{self.name} expands from {self.stored:,} bytes to more than "
                f"{self._allowed:,} in memory, the limit for its size"
            )
            raise Unreadable(Problem(what, remedy=remedy))

    @property
    def _allowed(self) -> int:
        return max(limits.EXPANDED_BYTES, limits.EXPANSION * self.stored)


def shown(value: object) -> str:
    """A value as a message quotes it: short, and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
