"""The options of a build. None is ignored in silence: one that has no effect gets a warning."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Literal, Self, get_args

import pyarrow as pa
import pyarrow.compute as pc

from sprank.errors import InputError
from sprank.messages import option, warn
from sprank.shapes.conditions import Condition
from sprank.storage import PathLike
from sprank.tables.lenient import numbers
from sprank.tables.lenient.columns import Columns
from sprank.tables.lenient.names import TableSpec, is_position, name_key
from sprank.tables.source import Format, Origin, Source
from sprank.tables.strict.cells import is_text
from sprank.wording import quote

TimeUnit = Literal["s", "ms", "us", "ns", "days"]
DateOrder = Literal["dmy", "mdy", "ymd"]
HideBy = Literal["time", "user", "random"]

MOST_DRAWS = 100


@dataclass(frozen=True)
class BuildOptions:
    """The flags of `sprank build`, by their names."""

    shape: str | None = None
    """None for visits if there is a session column, and else for raw events."""
    features: PathLike | None = None
    labels: PathLike | None = None
    questions: PathLike | None = None
    triples: PathLike | None = None
    keep: Sequence[Literal["judged", "featured"]] = ()
    gap: float = 30
    hide: float = 0.2
    hide_by: HideBy | None = None
    draws: int | None = None
    seed: int = 0
    items: Origin | None = None
    users: Origin | None = None
    where: Sequence[str] = ()
    dislike: Sequence[str] = ()
    undirected: bool = False
    ask: Origin | None = None
    known: Sequence[Origin] = ()
    exclude: Sequence[str] = ()
    categorical: Sequence[str] = ()
    time_unit: TimeUnit | None = None
    date_order: DateOrder | None = None
    timezone: str | None = None
    source: Source = field(default_factory=Source)
    """Holds the options `columns`, `formats` and `decimal`."""

    @classmethod
    def of(cls, shape: str | None, given: Mapping[str, Any]) -> Self:
        rest = dict(given)
        reading = [rest.pop(name, None) for name in ("columns", "formats", "decimal")]
        return cls(shape, source=Source().overruled(*reading), **rest)

    def __post_init__(self) -> None:
        def check(name: str, valid: bool, wanted: str) -> None:
            if not valid:
                raise InputError(f"{option(name)} must be {wanted}, not {getattr(self, name)!r}.")

        hide, seed = self.hide, self.seed
        check("hide", isinstance(hide, Real) and 0 <= hide < 1, "a share from 0 to below 1")
        check("seed", isinstance(seed, Integral) and seed >= 0, "a whole number, 0 or more")
        check("gap", self.gap >= 0, "0 minutes or more")
        check("undirected", self.undirected in (None, False, True), "True or False")
        is_count = isinstance(self.draws, Integral) and 1 <= self.draws <= MOST_DRAWS
        check("draws", self.draws is None or is_count, f"a whole number from 1 to {MOST_DRAWS}")
        is_by_user = self.hide_by == "user"
        check("hide_by", not (is_by_user and self.shape == "links"), "time or random for links")
        for name, kind in ("time_unit", TimeUnit), ("date_order", DateOrder), ("hide_by", HideBy):
            choices = get_args(kind)
            check(name, getattr(self, name) in (None, *choices), f"one of {', '.join(choices)}")
        try:
            pc.assume_timezone(pa.scalar(0, pa.timestamp("s")), self.timezone or "UTC")
        except (pa.ArrowInvalid, TypeError) as error:
            raise InputError(
                f"{self.timezone!r} is no time zone. Give a name such as Europe/Paris or UTC."
            ) from error


_WHY_UNUSED = {
    "gap": "the log has sessions, which no pause ends. --shape events cuts it by pauses",
    "seed": "nothing is drawn at random",
    "hide_by": "nothing is hidden",
    "draws": "nothing is hidden",
    "where": "no row has that value",
    "dislike": "no row has that value",
    "exclude": "no table of features has that column",
    "categorical": "that column is excluded",
    "time_unit": "no time is a number",
    "date_order": "no date leaves its order in doubt",
    "timezone": "no time lacks a zone",
    "decimal": "no feature or label is text with that decimal mark",
    "columns": "no table that is read takes that role from such a column",
    "formats": "no table that is read has that name and a use for that word",
}
"""The options whose effect depends on the data. The code that acts on one calls `mark_used`."""

_unused: ContextVar[dict[tuple[str, ...], str]] = ContextVar("unused")
"""Each option as the user wrote it, by its name and part: `("columns", "time")`."""


@contextmanager
def warning_of_unused(given: Mapping[str, Any]) -> Iterator[None]:
    unused = dict(part for name, value in given.items() for part in _parts(name, value))
    token = _unused.set(unused)
    try:
        yield
    finally:
        _unused.reset(token)
    for (name, *_), written in unused.items():
        warn(f"{written} has no effect: {_WHY_UNUSED[name]}.")


def mark_used(*key: str) -> None:
    _unused.get({}).pop(key, None)


def _parts(name: str, value: Any) -> Iterator[tuple[tuple[str, ...], str]]:
    if value is None or name not in _WHY_UNUSED:
        return
    if name == "columns":
        yield from (((name, role), option(name, {role: own})) for role, own in value.items())
    elif name == "formats":
        for table, words in value.items():
            for word in filter(None, Format.parse(words)):
                yield (name, table, word), option(name, {table: word})
    elif name in ("where", "dislike"):
        for column, sign, values in (Condition.parse(text, name) for text in value):
            for own in values:
                yield (name, column, own), f"{option(name)} {quote(column + sign + own)}"
    elif name in ("exclude", "categorical"):
        yield from (((name, own.casefold()), f"{option(name)} {quote(own)}") for own in value)
    else:
        yield (name,), option(name)


def mark_reading_options(file: Columns, source: Source, table: str) -> None:
    """Mark those of `columns`, `formats` and `decimal` that affected how this file was read."""
    spec, header = TableSpec.of({}, source, table), file.table.column_names
    for role, column in file.roles.items():
        chosen = spec.chosen.get(role, "")
        at_position = is_position(chosen) and int(chosen) == header.index(column) + 1
        if at_position or name_key(chosen) == name_key(column):
            mark_column(role, source, table)
    for word in _words_used(file, spec.format):
        mark_used("formats", table, word or "")
    if source.decimal and _has_mark(file, source.decimal):
        mark_used("decimal")


def mark_column(role: str, source: Source, table: str) -> None:
    qualified = f"{table}.{role}"
    mark_used("columns", qualified if qualified in source.columns else role)


def _words_used(file: Columns, words: Format) -> list[str | None]:
    """Apart from the direction, which the reader of links marks."""
    if file.raw.form == "Parquet":
        return ["parquet"]
    if file.raw.delimiter:
        return [words.layout, words.encoding, words.separator, words.quotes, words.comments]
    is_encoded = file.raw.form.startswith(("JSON", "Matrix Market"))
    return [words.layout, words.encoding] if is_encoded else []


def _has_mark(file: Columns, mark: str) -> bool:
    keys = {column for role, column in file.roles.items() if role != "label"}
    columns = (file.table[name] for name in file.table.column_names if name not in keys)
    texts = (numbers.strip_formatting(cells) for cells in columns if is_text(cells.type))
    marked = (cells.filter(pc.match_substring_regex(cells, "[.,]")) for cells in texts)
    return any(numbers.count(numbers.matches(cells, numbers.NUMBER[mark])) for cells in marked)
