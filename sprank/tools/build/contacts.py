"""From files or a frame of interactions or links to checked rows: who met whom, and when."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.alerts import alert, is_missed
from sprank.errors import InputError
from sprank.tables import ROLES, Columns, find_files
from sprank.tables.formats import open_sheet, partitions_above, with_partitions
from sprank.tables.names import Naming
from sprank.tables.parquet import table_sheet
from sprank.tables.problems import refuse
from sprank.tables.sheet import Sheet, shown
from sprank.tables.source import Origin, Selection, Source
from sprank.tools.build.ids import Ids
from sprank.tools.build.reading import LOG_ROLES, with_one_clock
from sprank.tools.build.times import TimeStyle, read_times
from sprank.wording import counted

Shape = Literal["interactions", "links"]


def _with_ids(names: str) -> tuple[str, ...]:
    return tuple(name + ending for name in names.split() for ending in ("", "_id"))


_TIME = (*LOG_ROLES["time"], "date", "unix_time")
_ITEMS = "item movie product article book song track artist video business"
_ROLES = {
    "interactions": {
        "user": (*LOG_ROLES["user"], *_with_ids("customer member reviewer")),
        "item": (*_with_ids(_ITEMS), "iid", "sku", "asin", "isbn"),
        "time": _TIME,
    },
    "links": {
        "source": (*ROLES["source"], *_with_ids("sender follower")),
        "target": (*ROLES["target"], *_with_ids("recipient receiver followee")),
        "time": _TIME,
    },
}

log = logging.getLogger("sprank")


@dataclass(frozen=True)
class ContactStyle:
    """How interactions or links are to be read."""

    shape: Shape
    undirected: bool = False
    columns: Mapping[str, str] = field(default_factory=dict)
    exclude: Sequence[str] = ()
    categorical: Sequence[str] = ()
    decimal: str | None = None
    times: TimeStyle = field(default_factory=TimeStyle)
    formats: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        roles = _ROLES[self.shape]
        if strays := [role for role in self.columns if role.removeprefix("log.") not in roles]:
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

    def where(self, kept: np.ndarray) -> "Contacts":
        values = {
            name: Ids(cells.names, cells.codes[kept]) if isinstance(cells, Ids) else cells[kept]
            for name, cells in self.values.items()
        }
        ends = self.source[kept], self.target[kept]
        time = None if self.time is None else self.time[kept]
        return Contacts(self.ids, self.users, self.undirected, *ends, time, values)


def read_contacts(origins: Sequence[Origin], style: ContactStyle) -> Contacts:
    roles, zoned = _ROLES[style.shape], dict[bool, str]()
    naming = Naming.of(roles, Source(columns=style.columns, formats=style.formats), "log")
    parts, skipped, undirected = {}, dict[str, str](), set[bool]()
    for sheet in _sheets(origins, naming, style.shape):
        file = Columns(sheet, naming, style.decimal)
        if style.shape == "links" and not style.undirected:
            undirected.update(file.undirected().unique().to_pylist())
        file.log_notices()
        keys = _keys(file, list(roles)[:2], style, zoned)
        parts[file.name] = keys, _values(file, style, skipped)
        refuse(file.problems)
    if len(undirected) > 1:
        raise InputError(
            f"Only some links are undirected. Give --undirected or {naming.option('directed')}."
        )
    style = replace(style, undirected=style.undirected or True in undirected)
    keys, values = _joined(parts)
    for name, reason in skipped.items():
        log.info(notice := f"The column {shown(name)} is no feature: it is {reason}.")
        if is_missed(name):
            alert(notice)
    kept = _usable(keys, style.shape)
    return _numbered(keys.filter(kept), {n: v.filter(kept) for n, v in values.items()}, style)


def _sheets(origins: Sequence[Origin], naming: Naming, shape: Shape) -> Iterator[Sheet]:
    paths = [origin for origin in origins if not isinstance(origin, pa.Table)]
    for file in sorted({file for path in paths for file in find_files(path)}):
        yield with_partitions(open_sheet(file, naming), partitions_above(file))
    for origin in origins:
        if isinstance(origin, pa.Table):
            yield table_sheet(f"the table of {shape}", origin)


def _keys(
    file: Columns, ends: Sequence[str], style: ContactStyle, zoned: dict[bool, str]
) -> pa.Table:
    file.need(*ends)
    keys = {role: file.ids(file.roles[role], may_miss=True) for role in ends}
    if "time" in file.roles and file.roles["time"] not in _named(file, style.exclude, "--exclude"):
        keys["time"] = with_one_clock(read_times(file, style.times), file.name, zoned)
    return pa.table(keys)


def _values(
    file: Columns, style: ContactStyle, skipped: dict[str, str]
) -> dict[str, pa.ChunkedArray]:
    """Numbers as floats and categories as text. `skipped` notes why a column is neither."""
    excluded = _named(file, style.exclude, "--exclude")
    asked = _named(file, style.categorical, "--categorical")
    for role, name in file.roles.items():
        if name in asked or (name in excluded and role != "time"):
            raise InputError(f"{file.name}: {shown(name)} is the {role} column, not a feature.")
    encoded = {column.name for column in file.table.schema if pa.types.is_dictionary(column.type)}
    categories = (asked | encoded) - excluded - set(file.roles.values())
    selection = Selection(without=frozenset(excluded | categories), may_miss=True)
    numbers, reasons = file.features(selection)
    for name, reason in reasons.items():
        skipped[name] = "text, and --categorical does not name it" if reason == "text" else reason
    return {name: column.cast(pa.float64()) for name, column in numbers.items()} | {
        name: file.ids(name, may_miss=True) for name in categories
    }


def _named(file: Columns, names: Sequence[str], option: str) -> set[str]:
    header = {name.casefold(): name for name in file.table.column_names}
    for name in names:
        if name.casefold() not in header:
            listed = ", ".join(map(shown, list(header.values())[:12]))
            raise InputError(
                f"{file.name} has no column {shown(name)} for {option}: only {listed}."
            )
    return {header[name.casefold()] for name in names}


def _joined(
    parts: Mapping[str, tuple[pa.Table, dict[str, pa.ChunkedArray]]],
) -> tuple[pa.Table, dict[str, pa.ChunkedArray]]:
    """All files' rows. A file without rows does not show what its columns are, and is left out."""
    filled = {name: part for name, part in parts.items() if len(part[0])}
    if not filled:
        raise InputError(f"{next(iter(parts))} has no rows.")
    kinds = {
        (*keys.column_names, *sorted(_described(*item) for item in values.items())): name
        for name, (keys, values) in filled.items()
    }
    if len(kinds) > 1:
        listed = "; ".join(f"{name} has {', '.join(columns)}" for columns, name in kinds.items())
        raise InputError(f"The files must have the same columns, but {listed}.")
    keys, values = zip(*filled.values(), strict=True)
    table = pa.concat_tables(keys)
    log.info(f"Read {counted(len(table), 'row')}.")
    return table, {
        name: pa.chunked_array([chunk for part in values for chunk in part[name].chunks])
        for name in sorted(values[0])
    }


def _described(name: str, cells: pa.ChunkedArray) -> str:
    return name if pa.types.is_floating(cells.type) else f"{name} (categories)"


def _usable(keys: pa.Table, shape: Shape) -> np.ndarray:
    faults = {f"without {_a(role)}": keys[role].is_null() for role in keys.column_names}
    if shape == "links":
        faults["from a node to itself"] = pc.equal(keys[0], keys[1]).fill_null(False)
    kept = np.ones(len(keys), bool)
    for what, faulty in faults.items():
        dropped = kept & faulty.to_numpy()
        kept &= ~dropped
        if not kept.any():
            remedy = " To do without times, --exclude that column." * what.endswith("time")
            raise InputError(f"No row is left after dropping those {what}.{remedy}")
        if dropped.any():
            log.warning(f"Dropped {counted(int(dropped.sum()), 'row')} {what}.")
    return kept


def _a(role: str) -> str:
    return "an item" if role == "item" else f"a {role}"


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
    time = keys["time"].to_numpy() if "time" in keys.column_names else None
    cells = {
        name: column.to_numpy() if pa.types.is_floating(column.type) else Ids.of(column)
        for name, column in values.items()
    }
    return Contacts(ids, users, style.undirected, source, target, time, cells)
