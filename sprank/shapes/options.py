"""No option is ignored in silence: code that acts on one says so, and the others get a warning."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import pyarrow.compute as pc

from sprank.alerts import warn
from sprank.spelling import flag
from sprank.tables import Columns, numbers
from sprank.tables.cells import is_text
from sprank.tables.names import Naming, is_position, plain
from sprank.tables.sheet import shown
from sprank.tables.source import Source
from sprank.tables.words import Format

_Key = tuple[str, ...]
"""An option's name, and which part of its value is meant: `("columns", "time")`."""

_WHY_NOT = {
    "gap": "the log has sessions, which no pause ends. --shape events cuts it by pauses",
    "seed": "nothing is drawn at random",
    "exclude": "no table of features has that column",
    "categorical": "that column is excluded",
    "time_unit": "no time is a number",
    "date_order": "no date leaves its order in doubt",
    "timezone": "no time lacks a zone",
    "decimal": "no feature or label is text with that decimal mark",
    "columns": "no table that is read takes that role from such a column",
    "formats": "no table that is read has that name and a use for that word",
}
_LAYOUTS_WITHOUT_CELLS = "JSON", "Matrix Market"

_waiting: ContextVar[dict[_Key, str]] = ContextVar("waiting")
"""The options that nothing has acted on yet, each as the user wrote it."""


@contextmanager
def tracked(options: Mapping[str, Any]) -> Iterator[None]:
    """Warn of each option that was given, unless the work within calls `obeyed` for it."""
    waiting = dict(part for name, value in options.items() for part in _parts(name, value))
    token = _waiting.set(waiting)
    try:
        yield
    finally:
        _waiting.reset(token)
    for (name, *_), written in waiting.items():
        warn(f"{written} has no effect: {_WHY_NOT.get(name, 'nothing in this log needs it')}.")


def obeyed(*key: str) -> None:
    _waiting.get({}).pop(key, None)


def _parts(name: str, value: Any) -> Iterator[tuple[_Key, str]]:
    if value is None or value is False:
        return
    if name == "columns":
        for role, column in value.items():
            yield (name, role), f"--column {role}={column}"
    elif name == "formats":
        for table, words in value.items():
            for word in filter(None, Format.parse(words)):
                yield (name, table, word), f"--format {table}={word}"
    elif name in ("exclude", "categorical"):
        for column in value:
            yield (name, column.casefold()), f"{flag(name)} {shown(column)}"
    else:
        yield (name,), flag(name)


def note_reading(file: Columns, source: Source, table: str) -> None:
    """Note which of the options for reading had a say in how this file was read."""
    naming, header = Naming.of({}, source, table), file.table.column_names
    for role, column in file.roles.items():
        chosen = naming.chosen.get(role, "")
        at_position = is_position(chosen) and int(chosen) == header.index(column) + 1
        if at_position or plain(chosen) == plain(column):
            note_column(role, source, table)
    for word in _words_used(file, naming.format):
        obeyed("formats", table, word)
    if source.decimal and _has_mark(file, source.decimal):
        obeyed("decimal")


def note_column(role: str, source: Source, table: str) -> None:
    own = f"{table}.{role}"
    obeyed("columns", own if own in source.columns else role)


def _words_used(file: Columns, words: Format) -> list[str]:
    """Apart from the direction, which is for the reader of links to obey."""
    if file.sheet.form == "Parquet":
        return ["parquet"]
    kinds = ["layout", "encoding"] if file.sheet.form.startswith(_LAYOUTS_WITHOUT_CELLS) else []
    if file.sheet.delimiter:
        kinds = ["layout", "encoding", "cells", "quotes", "comments"]
    return [word for kind, word in words._asdict().items() if word and kind in kinds]


def _has_mark(file: Columns, mark: str) -> bool:
    keys = {column for role, column in file.roles.items() if role != "label"}
    columns = (file.table[name] for name in file.table.column_names if name not in keys)
    texts = (numbers.undressed(cells) for cells in columns if is_text(cells.type))
    marked = (cells.filter(pc.match_substring_regex(cells, "[.,]")) for cells in texts)
    return any(numbers.count(numbers.matches(cells, numbers.NUMBER[mark])) for cells in marked)
