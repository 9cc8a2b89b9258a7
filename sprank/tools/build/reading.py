"""From a log's files to one table of its rows."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

from sprank.errors import InputError
from sprank.storage import PathLike
from sprank.tables import ROLES, Columns, find_files, read_columns
from sprank.tables.problems import refuse
from sprank.tables.source import Source
from sprank.tools.build.times import Times, TimeStyle, read_times
from sprank.wording import counted

Shape = Literal["events", "visits"]

LOG_ROLES = {
    "user": ("user", "user_id", "uid", "visitor", "visitor_id", "client_id", "anon_id"),
    "session": ("session", "session_id", "sid", "visit", "visit_id"),
    "query": (*ROLES["query"], "search", "search_query", "search_term"),
    "node": (*(name for name in ROLES["node"] if name != "id"), "page_url", "click_url"),
    "time": ("time", "timestamp", "ts", "datetime", "event_time", "event_timestamp", "created_at"),
    "position": ("position", "step", "seq", "sequence"),
}

log = logging.getLogger("sprank")


@dataclass(frozen=True)
class LogStyle:
    """How a log is to be read."""

    shape: Shape | None = None
    """None for visits if there is a session column, and else for raw events."""
    gap_minutes: float = 30
    """The longest pause within a visit that is cut from raw events."""
    times: TimeStyle = field(default_factory=TimeStyle)

    def __post_init__(self) -> None:
        if not self.gap_minutes >= 0:
            raise InputError("--gap must be 0 minutes or more.")


def read_log(paths: Sequence[PathLike], source: Source, style: LogStyle) -> pa.Table:
    """The rows of all files, under their roles' names. Only visits have a `session` column."""
    tables: dict[str, pa.Table] = {}
    zoned: dict[bool, str] = {}
    for location in sorted({file for path in paths for file in find_files(path)}):
        file = read_columns(location, LOG_ROLES, source)
        roles = _roles(file, style.shape)
        columns = {role: _column(file, role) for role in roles if role != "time"}
        if "time" in roles:
            columns["time"] = with_one_clock(read_times(file, style.times), file.name, zoned)
        refuse(file.problems)
        tables[file.name] = pa.table(columns)
    _refuse_different_columns(tables)
    rows = pa.concat_tables(tables.values())
    shape = "page view" if "session" in rows.column_names else "raw event"
    log.info(f"Read {counted(len(rows), shape)} from {counted(len(tables), 'file')}.")
    return rows


def _roles(file: Columns, shape: Shape | None) -> list[str]:
    """The roles that this shape of log uses and the file has."""
    if shape == "events" or (shape is None and "session" not in file.roles):
        file.need("user", "time", "query", "node")
        return [role for role in file.roles if role != "session"]
    file.need("query", "session", "node", "position" if "position" in file.roles else "time")
    return list(file.roles)


def _column(file: Columns, role: str) -> pa.ChunkedArray:
    if role != "position":
        return file.ids(file.roles[role], may_miss=True)
    positions = file.numbers(file.roles[role], may_miss=True).cast(pa.float64())
    return pc.if_else(pc.is_nan(positions), None, positions)


def with_one_clock(times: Times, name: str, zoned: dict[bool, str]) -> pa.ChunkedArray:
    """Times without a zone compare only with each other. `zoned` notes where each kind was seen."""
    zoned.update({kind: name for kind in (True, False) if times.has_any(zoned=kind)})
    if len(zoned) > 1:
        raise InputError(
            f"{zoned[False]} has times without a zone, and {zoned[True]} has times with one. "
            "Say which zone the former are in: --timezone UTC, or a name such as Europe/Paris."
        )
    return times.nanoseconds


def _refuse_different_columns(tables: dict[str, pa.Table]) -> None:
    kinds = {", ".join(table.column_names): name for name, table in tables.items()}
    if len(kinds) > 1:
        listed = "; ".join(f"{name} has {columns}" for columns, name in kinds.items())
        raise InputError(f"The log's files must have the same columns, but {listed}.")
