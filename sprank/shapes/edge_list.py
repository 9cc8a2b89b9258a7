"""From files or a frame of interactions or links to one checked edge list."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank import threads
from sprank.arrays import Flags, Ints
from sprank.errors import InputError
from sprank.messages import is_users_column, option, warn, warn_in_python
from sprank.problems import refuse
from sprank.shapes.edge_columns import FEEDBACK_ROLES, TIME_NAMES, EdgeColumns, read_edge_columns
from sprank.shapes.ids import Ids, pair_keys, warn_of_doubts
from sprank.shapes.logs import require_same_columns
from sprank.shapes.options import BuildOptions, mark_reading_options, mark_used
from sprank.shapes.times import EARLIEST
from sprank.tables.discovery import find_files
from sprank.tables.lenient.columns import Columns
from sprank.tables.lenient.detection import open_table
from sprank.tables.lenient.names import PAIRS, TableSpec
from sprank.tables.source import Origin
from sprank.tables.strict.cells import is_numeric
from sprank.tables.strict.parquet import wrap_table
from sprank.tables.strict.raw import RawTable
from sprank.wording import counted, quote

IdType = Literal["text", "integer", "uuid"]

_VALUE = "value:"
"""Before the name of one of the file's own columns, which may also be that of a key."""
_ENDS = {"interactions": ("user", "item"), "links": ("source", "target")}

log = logging.getLogger("sprank")


@dataclass(frozen=True)
class EdgeList:
    """A row for each interaction or link, with repeats. Nodes are numbered in order of their id."""

    ids: pa.Array
    """Users come first, and may have the same ids as items."""
    users: int
    """How many of the ids are users'. 0 for links."""
    undirected: bool
    source: np.ndarray
    """The user; or, of an undirected link, the end that is first in `ids`."""
    target: np.ndarray
    time: np.ndarray | None
    """EARLIEST for an empty cell."""
    values: Mapping[str, np.ndarray | Ids]
    """The file's other columns: numbers with NaN for an empty cell, or categories."""
    is_dislike: Flags
    id_types: tuple[IdType, ...] = ()
    """How the file stored its two ends."""
    catalog: Ints | None = None
    """The items that are nodes even without a row."""

    @classmethod
    def of(cls, table: pa.Table, undirected: bool = False) -> Self:
        """From checked rows, as `as_table` gives them."""
        if "user" in table.column_names:
            user, item = threads.map(Ids.of, table.columns[:2])
            ids, users = pa.concat_arrays([user.names, item.names]), len(user.names)
            ends = np.stack([user.codes, item.codes + users])
        else:
            nodes = Ids.of(pa.chunked_array(table[0].chunks + table[1].chunks))
            ids, users, ends = nodes.names, 0, nodes.codes.reshape(2, -1)
        source, target = np.sort(ends, axis=0) if undirected else ends
        time = (
            table["time"].fill_null(EARLIEST).to_numpy() if "time" in table.column_names else None
        )
        own = {n.removeprefix(_VALUE): table[n] for n in table.column_names if n.startswith(_VALUE)}
        values = {
            name: cells.to_numpy() if pa.types.is_floating(cells.type) else Ids.of(cells)
            for name, cells in own.items()
        }
        return cls(
            ids, users, undirected, source, target, time, values, table["dislike"].to_numpy()
        )

    def as_table(self) -> pa.Table:
        """Of interactions."""
        table = {"user": self.ids.take(self.source), "item": self.ids.take(self.target)}
        table |= {"dislike": self.is_dislike} | ({} if self.time is None else {"time": self.time})
        for name, cells in self.values.items():
            table[_VALUE + name] = cells.decoded() if isinstance(cells, Ids) else cells
        return pa.table(table)

    def followed_by(self, more: "EdgeList") -> "EdgeList":
        """Interactions with the same columns, in any order."""
        own, other = self.as_table(), more.as_table()
        if differing := set(own.schema) ^ set(other.schema):
            name = min(column.name for column in differing)
            why = "differs in kind" if {name} <= {*own.schema.names} & {*other.schema.names} else ""
            raise InputError(
                f"The column {quote(name.removeprefix(_VALUE))} {why or 'is in only one table'}. "
                "Give new rows the columns of the first, with numbers where those have numbers."
            )
        rows = EdgeList.of(pa.concat_tables([own, other.select(own.column_names)]))
        return replace(rows, id_types=self.id_types)

    @property
    def directed(self) -> bool:
        """Whether they are links that may also occur the other way round."""
        return not (self.users or self.undirected)

    def __getitem__(self, kept: np.ndarray) -> "EdgeList":
        source, target = self.source[kept], self.target[kept]
        time = None if self.time is None else self.time[kept]
        values = {name: cells[kept] for name, cells in self.values.items()}
        rows = replace(self, source=source, target=target, time=time, values=values)
        return replace(rows, is_dislike=self.is_dislike[kept])

    def places(self, side: str, ids: pa.ChunkedArray | pa.Array) -> Ints:
        """Of some of its users or items."""
        first, last = (0, self.users) if side == "user" else (self.users, len(self.ids))
        return np.asarray(pc.index_in(ids, self.ids[first:last])) + first

    def with_ids(self, users: pa.ChunkedArray | None, items: pa.ChunkedArray | None) -> "EdgeList":
        """Numbered anew, with these users and items too."""
        sides = (self.ids[: self.users], users), (self.ids[self.users :], items)
        user, item = (
            Ids.of(pa.chunked_array([own, *(() if more is None else more.chunks)]))
            for own, more in sides
        )
        ids, count = pa.concat_arrays([user.names, item.names]), len(user.names)
        source, target = user.codes[self.source], item.codes[self.target - self.users] + count
        return replace(self, ids=ids, users=count, source=source, target=target)

    def without_dislikes(self) -> "EdgeList":
        """A pair that was disliked loses all its rows."""
        if not self.is_dislike.any():
            return self
        keys = pair_keys(self.source, self.target, len(self.ids))
        if not (kept := ~np.isin(keys, keys[self.is_dislike])).any():
            raise InputError(f"Every pair has a row that meets {option('dislike')}.")
        return self[kept]


class NoRows(InputError):
    """No row counts. That is no fault in rows that are added to others."""


def read_edge_list(origins: Sequence[Origin], options: BuildOptions) -> EdgeList:
    shape, source = str(options.shape), options.source
    usual = {end: PAIRS[end] for end in _ENDS[shape]} | {"time": TIME_NAMES}
    roles = [*usual, *FEEDBACK_ROLES]
    roles_of_others = [f"{end}s.{end}" for end in _ENDS["interactions"] if end in roles]
    chosen = (role.removeprefix("log.") for role in source.columns)
    if strays := [role for role in chosen if role not in (*roles, *roles_of_others)]:
        raise InputError(
            f"{shape.capitalize()} have no {strays[0]} column. Their roles are {', '.join(roles)}."
        )
    spec, zones = TableSpec.of(usual, source, "log"), dict[bool, str]()
    direction = _given_direction(options) if shape == "links" else "directed"
    parts, declared = {}, set[bool]()
    for raw in raw_tables(origins, spec, shape):
        file = Columns(raw, spec, source.decimal)
        if not direction:
            declared.update(file.undirected().unique().to_pylist())
        mark_reading_options(file, source, "log")
        try:
            parts[file.name] = read_edge_columns(file, options, zones)
        finally:  # reading the cells adds notices, and a wrong guess may explain a refusal
            file.log_notices()
        refuse(file.problems)
        id_types = tuple(_id_type(file.table[file.roles[end]].type) for end in _ENDS[shape])
    if len(declared) > 1:
        either = f"{option('undirected', True)} or {spec.option('directed')}"
        raise InputError(f"Only some links are undirected. Give {either}.")
    columns = _concatenated(parts)
    _report_columns(columns)
    kept = _usable(columns.keys, columns.negative)
    table = columns.keys
    for name, cells in columns.values.items():
        table = table.append_column(_VALUE + name, cells)
    rows = EdgeList.of(table.filter(kept), direction == "undirected" or True in declared)
    _warn_of_doubts(rows)
    return replace(rows, id_types=id_types)


def _given_direction(options: BuildOptions) -> str | None:
    """What the user says of the links, which are both the log and the edges."""
    words = {t: TableSpec.of({}, options.source, t).format.direction for t in ("log", "edges")}
    direction = "undirected" if options.undirected else words["log"] or words["edges"]
    for table in words:
        mark_used("formats", table, direction or "")
    return direction


def raw_tables(origins: Sequence[Origin], spec: TableSpec, what: str) -> Iterator[RawTable]:
    paths = [origin for origin in origins if not isinstance(origin, pa.Table)]
    for file in sorted({file for path in paths for file in find_files(path)}):
        yield open_table(file, spec)
    for origin in origins:
        if isinstance(origin, pa.Table):
            yield wrap_table(f"the table of {what}", origin)


def _concatenated(by_file: Mapping[str, EdgeColumns]) -> EdgeColumns:
    """A file without rows does not show what its columns are, and is left out."""
    filled = {name: part for name, part in by_file.items() if len(part.keys)}
    if not filled:
        raise NoRows(f"{next(iter(by_file))} has no rows.")
    require_same_columns({name: _column_names(part) for name, part in filled.items()})
    parts = list(filled.values())
    keys = pa.concat_tables(part.keys for part in parts)
    log.info(f"Read {counted(len(keys), 'row')}.")
    values = {
        name: pa.chunked_array([chunk for part in parts for chunk in part.values[name].chunks])
        for name in sorted(parts[0].values)
    }
    skipped = {name: reason for part in parts for name, reason in part.skipped.items()}
    negative = {
        name: np.concatenate([p.negative.get(name, np.zeros(len(p.keys), bool)) for p in parts])
        for name in sorted({name for part in parts for name in part.negative})
    }
    times = sorted({name for part in parts for name in part.doubtful_times})
    return EdgeColumns(keys, values, skipped, negative, times)


def _column_names(columns: EdgeColumns) -> list[str]:
    keys = columns.keys.drop_columns(["wanted", "dislike"]).column_names
    return keys + sorted(
        name if pa.types.is_floating(cells.type) else f"{name} (categories)"
        for name, cells in columns.values.items()
    )


def _report_columns(columns: EdgeColumns) -> None:
    for name, reason in columns.skipped.items():
        log.info(notice := f"The column {quote(name)} is no feature: it is {reason}.")
        if is_users_column(name):
            warn_in_python(notice)
    for name in columns.doubtful_times:
        if "time" in columns.keys.column_names:
            remedy = f"If it is one, {option('exclude')} it."
            warn(f"The feature {quote(name)} looks like a time. {remedy}")
        else:
            warn(
                f"The column {quote(name)} looks like a time, but the rows are taken to have none. "
                "To hide the latest pairs and not random ones, give "
                f"{option('columns', {'time': name})}."
            )


def _usable(keys: pa.Table, negative: Mapping[str, Flags]) -> Flags:
    if "user" in keys.column_names:
        faults = {"without a user": keys[0].is_null(), "without an item": keys[1].is_null()}
    else:
        faults = {"without a source": keys[0].is_null(), "without a target": keys[1].is_null()}
        faults["from a node to itself"] = pc.equal(keys[0], keys[1]).fill_null(False)
    is_dislike = keys["dislike"].to_numpy()
    wanted = keys["wanted"].to_numpy() | is_dislike
    if not wanted.any():
        raise NoRows(f"No row meets {option('where')}.")
    for name, rows in negative.items():
        remedy = f"They make no seed, edge or label, unless you {option('exclude')} that column"
        faults[f"whose {quote(name)} is not above 0, or is false. {remedy}"] = rows & ~is_dislike
    if not wanted.all():
        log.info(f"Left out {counted(int((~wanted).sum()), 'row')}, by {option('where')}.")
    if is_dislike.any():
        log.info(f"Took {counted(int(is_dislike.sum()), 'row')} for dislikes.")
    kept = wanted
    for what, faulty in faults.items():
        dropped = kept & np.asarray(faulty)
        kept &= ~dropped
        if not kept.any():
            raise NoRows(f"No row is left after dropping those {what}.")
        if dropped.any():
            warn(f"Dropped {counted(int(dropped.sum()), 'row')} {what}.")
    return kept


def _id_type(kind: pa.DataType) -> IdType:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if isinstance(kind, pa.UuidType):
        return "uuid"
    return "integer" if is_numeric(kind) else "text"


def _warn_of_doubts(rows: EdgeList) -> None:
    warn_of_doubts(rows.ids[: rows.users], "user")
    warn_of_doubts(rows.ids[rows.users :], "node")
    if rows.time is not None and (untimed := np.count_nonzero(rows.time == EARLIEST)):
        warn(f"Took {counted(int(untimed), 'row')} without a time for the oldest.")
