"""A table as it was stored, before any of its cells is interpreted."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from lzma import LZMAError

import pyarrow as pa

from sprank.errors import InputError, is_out_of_memory
from sprank.problems import Problem
from sprank.tables import limits


class Unreadable(InputError):
    """A problem that leaves nothing to read."""

    def __init__(self, what: str, example: str = "", remedy: str = "", count: int = 1) -> None:
        self.problem = Problem(what, example, remedy, count)
        super().__init__(str(self.problem))


@dataclass
class RawTable:
    name: str
    table: pa.Table
    locate: Callable[[int], str]
    """Where a person finds a row, given its index: `line 17`."""
    form: str
    """How it was read, for `check` to say: `TREC qrels`."""
    delimiter: str | None = None
    """None unless the cells come from a text file."""
    positional: bool = False
    """The format, not a header, names the columns."""
    sparse: bool = False
    """Features are numbered, and one that the file never mentions is 0."""
    in_memory: bool = False
    """It is the user's frame, where a dictionary means categories and is no mere encoding."""
    undirected: bool = False
    """A banner or a comment says that its edges lead both ways."""
    non_features: dict[str, str] = field(default_factory=dict)
    """Columns that the format shows to be something else: {"day": "a partition key"}."""
    pandas_categoricals: frozenset[str] = frozenset()
    problems: list[Problem] = field(default_factory=list)
    notices: list[Problem] = field(default_factory=list)
    """What was guessed or left out, and how to overrule it. They do not name the file."""


@contextmanager
def library_errors(what: str, remedy: str) -> Iterator[None]:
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


def memory_needed(rows: int, text: int = 0, numbers: int = 0) -> int:
    """For so many bytes of text and of numbers. Text counts twice, since reading copies it."""
    return 32 * rows + 2 * text + numbers


def memory_limit(stored: int) -> int:
    return max(limits.EXPANDED_BYTES, limits.EXPANSION * stored)


def check_memory(name: str, stored: int, needed: int, remedy: str) -> None:
    if needed > memory_limit(stored):
        sizes = f"from {stored:,} bytes to more than {memory_limit(stored):,} in memory"
        raise Unreadable(f"{name} expands {sizes}, the limit for its size", remedy=remedy)
