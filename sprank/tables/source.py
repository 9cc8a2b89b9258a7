"""Where a data set is, and how its columns are to be read."""

import os
from collections.abc import Mapping, Sized
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import pyarrow as pa

from sprank.errors import InputError
from sprank.storage import PathLike
from sprank.tables import limits

Kind = Literal["nodes", "edges", "seeds", "labels", "candidates", "kinds"]
Origin: TypeAlias = PathLike | pa.Table
"""A file, a folder of parts, a URI of either, or a table in memory."""
Indicators: TypeAlias = Mapping[str, Mapping[str, str]]
"""By categorical column and value, the name of the feature that is 1 for that value, else 0."""

TABLES = *get_args(Kind), "ranking", "queries", "log", "features", "items", "users"
DELIMITERS = {"csv": ",", "semicolons": ";", "tsv": "\t", "bars": "|", "spaces": " "}
"""In order of preference. The space stands for any run of spaces and tabs."""

_LAYOUTS = "qrels", "run", "letor", "jsonl", "mtx", "parquet", "adjacency"
_CHOICES = {
    "layout": ("header", "headerless", *_LAYOUTS),
    "separator": (*DELIMITERS, "colons"),
    "quotes": ("quoted", "escaped", "unquoted"),
    "comments": ("comments", "no-comments"),
    "direction": ("directed", "undirected"),
    "unknown_ends": ("drop-unknown",),
}


class Format(NamedTuple):
    """What the user says of a table. Each field settles something that is otherwise guessed."""

    layout: str | None = None
    separator: str | None = None
    quotes: str | None = None
    comments: str | None = None
    direction: str | None = None
    unknown_ends: str | None = None
    """For edges with an end that the nodes table lacks."""
    encoding: str | None = None

    @classmethod
    def parse(cls, text: str) -> "Format":
        words, every = set(text.lower().replace(",", " ").split()), sum(_CHOICES.values(), ())
        encodings = sorted(filter(_is_encoding, words.difference(every)))
        if unknown := words.difference(every, encodings):
            known = f"{', '.join(every)}, or an encoding such as cp1251"
            raise InputError(f"{min(unknown)!r} is no word of a format: {known}.")
        chosen = [[w for w in own if w in words] for own in (*_CHOICES.values(), encodings)]
        if rivals := next((own for own in chosen if len(own) > 1), None):
            raise InputError(f"A format cannot be both {rivals[0]} and {rivals[1]}.")
        return cls(*(own[0] if own else None for own in chosen))

    @property
    def delimiters(self) -> str:
        """Those to try. `::` has become a tab by then."""
        if self.separator:
            return DELIMITERS.get(self.separator, "\t")
        return "".join(DELIMITERS.values())

    def name_of(self, delimiter: str) -> str:
        return self.separator or next(word for word, own in DELIMITERS.items() if own == delimiter)


def _is_encoding(word: str) -> bool:
    with suppress(LookupError, ValueError):
        return bool("a".encode(word))
    return False


@dataclass(frozen=True)
class Source:
    """A data set: a folder with its tables, any of which may be named on its own."""

    folder: PathLike | None = None
    nodes: Origin | None = None
    edges: Origin | None = None
    labels: Origin | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    """The column that plays a role, by name or position: {"query": "topic", "labels.node": "2"}."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of text files, where a file alone does not show it."""
    seeds: Origin | None = None
    """With these, the data set is a network."""
    queries: tuple[str, ...] | None = None
    """If given, only these are loaded. The rows of the others are still checked."""
    formats: Mapping[str, str] = field(default_factory=dict)
    """By table, the format that overrules a guess: {"edges": "tsv,undirected"}."""
    found_elsewhere: frozenset[str] = frozenset()
    """The other inputs, such as `queries`, and the roles whose chosen column one of them has."""
    reused: bool = False
    """The options also serve other data, which may have labels or text where this has none."""
    candidates: Origin | None = None
    kinds: Origin | None = None

    def __post_init__(self) -> None:
        qualified = (role.partition(".")[0] for role in self.columns if "." in role)
        if unknown := {*self.formats, *qualified}.difference(TABLES):
            raise InputError(f"There is no table {min(unknown)!r}: only {', '.join(TABLES)}.")
        for format in self.formats.values():
            Format.parse(str(format))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark is '.' or ',', not {self.decimal!r}.")

    @property
    def options(self) -> "Source":
        """How to read, without where."""
        nowhere: dict[str, Any] = dict.fromkeys(("folder", *get_args(Kind)))
        return replace(self, **nowhere)

    @property
    def direction(self) -> str | None:
        """Of the edges, if the user gave it."""
        return Format.parse(self.formats.get("edges", "")).direction

    def overruled(
        self,
        columns: Mapping[str, str] | None,
        formats: Mapping[str, str] | None,
        decimal: Literal[".", ","] | None,
    ) -> "Source":
        """With these options of a Python call over its own."""
        for name, given in {"columns": columns, "formats": formats}.items():
            if not isinstance(given, Mapping | None):
                raise InputError(f"{name} must be a mapping, not a {type(given).__name__}.")
        return replace(
            self,
            columns={**self.columns, **{role: str(at) for role, at in (columns or {}).items()}},
            formats={**self.formats, **(formats or {})},
            decimal=decimal or self.decimal,
        )


@dataclass(frozen=True)
class Selection:
    """Which features to read. Names match whatever their case."""

    only: frozenset[str] | None = None
    """None for every numeric column. A name that a table lacks is not that table's problem."""
    without: frozenset[str] = frozenset()
    may_miss: frozenset[str] | bool = False
    """Features whose empty, NaN or infinite cells become NaN, not problems. True for all."""
    categorical: frozenset[str] = frozenset()
    """Columns that are categories and not numbers. The survey gives new values an indicator."""
    frames: bool = False
    """Whether the categories of a table in memory count too, and with kinds a file's."""
    indicators: Indicators = field(default_factory=dict)
    """Those known so far. A reading makes the ones that `only` names."""
    for_model: bool = False
    """A stored model chose the features, so no option can fill them or leave them out."""
    needs_seeds: bool = True
    """Of the nodes: whether a query is ranked only if it has seeds, as without a floor."""
    has_kinds: bool = False
    """Whether the features are for a model with kinds."""

    def looks_up(self, values: Sized) -> bool:
        """Whether a categorical column is held as its values' hashes, and not as indicators.

        A few indicators are as quick unless each kind weighs them anew, and stored runs have them.
        """
        return self.has_kinds or len(values) > limits.INDICATORS

    @property
    def indicator_names(self) -> list[str]:
        return [name for names in self.indicators.values() for name in names.values()]


def as_origin(name: str, table: Any) -> Origin:
    """A path as it is, or any library's frame as an Arrow table."""
    if isinstance(table, str | os.PathLike | pa.Table):
        return table
    try:
        with suppress(pa.ArrowException, OverflowError):
            return pa.table(table)
        table = copy(table)
        for column, cells in getattr(table, "items", tuple)():
            table[column] = _of_one_type(cells)
        return pa.table(table)
    except (TypeError, ValueError, OverflowError, pa.ArrowException) as error:
        raise InputError(f"Cannot read the {name}, a {type(table).__name__}: {error}") from None


def _of_one_type(cells: Any) -> Any:
    """Text, where numbers stand among words, as in `[7, 8, "guest"]`."""
    with suppress(pa.ArrowException, OverflowError):
        pa.array(cells, from_pandas=True)
        return cells
    numbers = [None if isinstance(cell, str) else cell for cell in cells]
    texts = pa.array(numbers, from_pandas=True).cast(pa.string()).to_pylist()
    return [own if isinstance(own, str) else text for own, text in zip(cells, texts, strict=True)]
