"""From files or a frame of interactions or links to checked rows: who met whom, and when."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.alerts import alert, is_missed, warn
from sprank.arrays import Flags
from sprank.errors import InputError
from sprank.problems import refuse
from sprank.shapes.attributes import (
    FEEDBACK_ROLES,
    TIME_NAMES,
    Attributes,
    named,
    read_attributes,
)
from sprank.shapes.ids import Ids
from sprank.shapes.options import note_reading, obeyed
from sprank.shapes.reading import with_one_clock
from sprank.shapes.times import TimeStyle, read_times
from sprank.tables import Columns, find_files
from sprank.tables.formats import open_sheet
from sprank.tables.names import PAIRS, Naming
from sprank.tables.parquet import table_sheet
from sprank.tables.sheet import Sheet, shown
from sprank.tables.source import Origin, Source
from sprank.wording import counted

UNTIMED = np.iinfo(np.int64).min
"""Stands for an empty time, so that such a row is the oldest."""

Shape = Literal["interactions", "links"]


_ROLES = {
    "interactions": {"user": PAIRS["user"], "item": PAIRS["item"], "time": TIME_NAMES},
    "links": {"source": PAIRS["source"], "target": PAIRS["target"], "time": TIME_NAMES},
}

log = logging.getLogger("sprank")


@dataclass(frozen=True)
class ContactStyle:
    """How interactions or links are to be read."""

    shape: Shape
    source: Source
    times: TimeStyle
    undirected: bool
    exclude: Sequence[str]
    categorical: Sequence[str]

    @classmethod
    def of(cls, shape: Shape, options: Mapping[str, Any]) -> Self:
        """From the flags of the command, or the parameters of the same names."""
        source = Source().overruled(options["columns"], options["formats"], options["decimal"])
        if options.get("undirected") not in (None, False, True):
            raise InputError(f"`undirected` is True or False, not {options['undirected']!r}.")
        names = options["exclude"] or (), options["categorical"] or ()
        return cls(shape, source, TimeStyle.of(options), bool(options.get("undirected")), *names)

    def __post_init__(self) -> None:
        roles = [*_ROLES[self.shape], *FEEDBACK_ROLES]
        if strays := [r for r in self.source.columns if r.removeprefix("log.") not in roles]:
            raise InputError(
                f"{self.shape.capitalize()} have no {strays[0]} column. "
                f"Their roles are {', '.join(roles)}."
            )


@dataclass(frozen=True)
class Contacts:
    """One row for each time that two nodes met. Nodes are numbered in the order of their ids."""

    ids: pa.Array
    """Users come first, and may have the same ids as items."""
    users: int
    """How many of the ids are users'. 0 for links."""
    undirected: bool
    source: np.ndarray
    """The user; or, of an undirected link, the end that is first in `ids`."""
    target: np.ndarray
    time: np.ndarray | None
    values: Mapping[str, np.ndarray | Ids]
    """The file's other columns: numbers with NaN for an empty cell, or categories."""

    @property
    def directed(self) -> bool:
        """Whether they are links that may also occur the other way round."""
        return not (self.users or self.undirected)

    def where(self, kept: np.ndarray) -> "Contacts":
        values = {
            name: Ids(cells.names, cells.codes[kept]) if isinstance(cells, Ids) else cells[kept]
            for name, cells in self.values.items()
        }
        ends = self.source[kept], self.target[kept]
        time = None if self.time is None else self.time[kept]
        return Contacts(self.ids, self.users, self.undirected, *ends, time, values)


class _Rows(NamedTuple):
    """Of one file, or of all."""

    keys: pa.Table
    attributes: Attributes


def read_contacts(origins: Sequence[Origin], style: ContactStyle) -> Contacts:
    naming, zoned = Naming.of(_ROLES[style.shape], style.source, "log"), dict[bool, str]()
    said = _direction(style) if style.shape == "links" else "directed"
    parts, undirected = {}, set[bool]()
    for sheet in _sheets(origins, naming, style.shape):
        file = Columns(sheet, naming, style.source.decimal)
        if not said:
            undirected.update(file.undirected().unique().to_pylist())
        note_reading(file, style.source, "log")
        try:
            parts[file.name] = _rows(file, style, zoned)
        finally:  # reading the cells adds notices, and a wrong guess may explain a refusal
            file.log_notices()
        refuse(file.problems)
    if len(undirected) > 1:
        raise InputError(
            f"Only some links are undirected. Give --undirected or {naming.option('directed')}."
        )
    keys, attributes = _joined(parts)
    _tell_of_columns(attributes, timed="time" in keys.column_names)
    kept = _usable(keys, attributes.negative, style.shape)
    values = {name: cells.filter(kept) for name, cells in attributes.values.items()}
    style = replace(style, undirected=said == "undirected" or True in undirected)
    return _numbered(keys.filter(kept), values, style)


def _direction(style: ContactStyle) -> str | None:
    """What the user says of the links, which are both the log and the edges."""
    words = {t: Naming.of({}, style.source, t).format.direction for t in ("log", "edges")}
    said = "undirected" if style.undirected else words["log"] or words["edges"]
    obeyed("undirected")
    for table in words:
        obeyed("formats", table, said or "")
    return said


def _sheets(origins: Sequence[Origin], naming: Naming, shape: Shape) -> Iterator[Sheet]:
    paths = [origin for origin in origins if not isinstance(origin, pa.Table)]
    for file in sorted({file for path in paths for file in find_files(path)}):
        yield open_sheet(file, naming)
    for origin in origins:
        if isinstance(origin, pa.Table):
            yield table_sheet(f"the table of {shape}", origin)


def _rows(file: Columns, style: ContactStyle, zoned: dict[bool, str]) -> _Rows:
    ends = list(_ROLES[style.shape])[:2]
    file.need(*ends)
    excluded = named(file, style.exclude, "--exclude")
    for name in excluded:
        obeyed("exclude", name.casefold())
    keys = {role: file.ids(file.roles[role], may_miss=True) for role in ends}
    if "time" in file.roles and file.roles["time"] not in excluded:
        keys["time"] = with_one_clock(read_times(file, style.times), file.name, zoned)
    categorical = named(file, style.categorical, "--categorical")
    return _Rows(pa.table(keys), read_attributes(file, style.source, excluded, categorical))


def _joined(parts: Mapping[str, _Rows]) -> _Rows:
    """All files' rows. A file without rows does not show what its columns are, and is left out."""
    filled = {name: part for name, part in parts.items() if len(part.keys)}
    if not filled:
        raise InputError(f"{next(iter(parts))} has no rows.")
    kinds = {
        (*keys.column_names, *sorted(_described(*item) for item in own.values.items())): name
        for name, (keys, own) in filled.items()
    }
    if len(kinds) > 1:
        listed = "; ".join(f"{name} has {', '.join(columns)}" for columns, name in kinds.items())
        raise InputError(f"The files must have the same columns, but {listed}.")
    tables, owns = zip(*filled.values(), strict=True)
    keys = pa.concat_tables(tables)
    log.info(f"Read {counted(len(keys), 'row')}.")
    values = {
        name: pa.chunked_array([chunk for own in owns for chunk in own.values[name].chunks])
        for name in sorted(owns[0].values)
    }
    skipped = {name: reason for own in owns for name, reason in own.skipped.items()}
    negative = {
        name: np.concatenate(
            [own.negative.get(name, np.zeros(len(rows), bool)) for rows, own in filled.values()]
        )
        for name in sorted({name for own in owns for name in own.negative})
    }
    times = sorted({name for own in owns for name in own.doubtful_times})
    return _Rows(keys, Attributes(values, skipped, negative, times))


def _described(name: str, cells: pa.ChunkedArray) -> str:
    return name if pa.types.is_floating(cells.type) else f"{name} (categories)"


def _tell_of_columns(attributes: Attributes, timed: bool) -> None:
    for name, reason in attributes.skipped.items():
        log.info(notice := f"The column {shown(name)} is no feature: it is {reason}.")
        if is_missed(name):
            alert(notice)
    for name in attributes.doubtful_times:
        if timed:
            warn(f"The feature {shown(name)} looks like a time. If it is one, --exclude it.")
        else:
            warn(
                f"The column {shown(name)} looks like a time, but the rows are taken to have none. "
                f"To hide the latest pairs and not random ones, give --column time={name}."
            )


def _usable(keys: pa.Table, negative: Mapping[str, Flags], shape: Shape) -> Flags:
    faults = {f"without {_a(role)}": keys[role].is_null() for role in keys.column_names[:2]}
    if shape == "links":
        faults["from a node to itself"] = pc.equal(keys[0], keys[1]).fill_null(False)
    for name, rows in negative.items():
        remedy = "They make no seed, edge or label, unless you --exclude that column"
        faults[f"whose {shown(name)} is not above 0, or is false. {remedy}"] = rows
    kept = np.ones(len(keys), bool)
    for what, faulty in faults.items():
        dropped = kept & np.asarray(faulty)
        kept &= ~dropped
        if not kept.any():
            raise InputError(f"No row is left after dropping those {what}.")
        if dropped.any():
            warn(f"Dropped {counted(int(dropped.sum()), 'row')} {what}.")
    return kept


def _a(role: str) -> str:
    return "an item" if role == "item" else f"a {role}"


def _times(cells: pa.ChunkedArray) -> np.ndarray:
    if cells.null_count:
        warn(f"Took {counted(cells.null_count, 'row')} without a time for the oldest.")
    return np.asarray(cells.fill_null(UNTIMED).to_numpy())


def _numbered(
    keys: pa.Table, values: Mapping[str, pa.ChunkedArray], style: ContactStyle
) -> Contacts:
    if style.shape == "links":
        nodes = Ids.of(pa.chunked_array(keys[0].chunks + keys[1].chunks))
        nodes.warn_of_doubts("node")
        ids, users, ends = nodes.names, 0, nodes.codes.reshape(2, -1)
    else:
        user, item = Ids.of(keys[0]), Ids.of(keys[1])
        user.warn_of_doubts("user")
        item.warn_of_doubts("node")
        ids, users = pa.concat_arrays([user.names, item.names]), len(user.names)
        ends = np.stack([user.codes, item.codes + users])
    source, target = np.sort(ends, axis=0) if style.undirected else ends
    time = _times(keys["time"]) if "time" in keys.column_names else None
    cells = {
        name: column.to_numpy() if pa.types.is_floating(column.type) else Ids.of(column)
        for name, column in values.items()
    }
    return Contacts(ids, users, style.undirected, source, target, time, cells)
