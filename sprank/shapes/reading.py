"""From a log's files to one table of its rows."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

from sprank import progress
from sprank.errors import InputError
from sprank.problems import refuse
from sprank.shapes.options import note_reading
from sprank.shapes.rows import with_logins
from sprank.shapes.times import Times, TimeStyle, read_times
from sprank.storage import PathLike
from sprank.tables import ROLES, Columns, find_files, read_columns
from sprank.tables.names import plain
from sprank.tables.source import Source
from sprank.wording import counted

Shape = Literal["events", "visits", "impressions"]

LOG_ROLES = {
    "user": ("user", "user_id", "uid", "visitor", "visitor_id", "client_id", "anon_id"),
    "session": ("session", "session_id", "sid", "visit", "visit_id"),
    "query": (*ROLES["query"], "search", "search_query", "search_term"),
    "node": (*(name for name in ROLES["node"] if name != "id"), "page_url", "click_url"),
    "time": (
        *("time", "timestamp", "ts", "datetime", "event_time", "event_timestamp", "created_at"),
        "query_time",
    ),
    "position": ("position", "step", "seq", "sequence"),
}
CLICKED = ("clicked", "click", "clicks", "is_click", "is_clicked", "was_clicked")
_IMPRESSION_ROLES = LOG_ROLES | {
    "session": (*LOG_ROLES["session"], "search_id", "request_id"),
    "node": (*LOG_ROLES["node"], "product_id", "sku", "result_id"),
    "position": ("position", "pos", "rank", "result_position", "result_rank"),
    "clicked": CLICKED,
}
_BROWSER_IDS = ("user_pseudo_id", "anonymous_id", "domain_userid")
"""Where analytics tools keep the id that a visitor has both before and after logging in."""
_ROW = {"events": "raw event", "visits": "page view", "impressions": "impression"}
_WANTED = {"position": "the place at which the page was shown", "clicked": "1 or 0"}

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


@progress.task("Reading the log")
def read_log(paths: Sequence[PathLike], source: Source, style: LogStyle) -> pa.Table:
    """The rows of all files, under their roles' names. Raw events have no `session` column."""
    usual = _IMPRESSION_ROLES if style.shape == "impressions" else LOG_ROLES
    tables: dict[str, pa.Table] = {}
    zoned: dict[bool, str] = {}
    notices: dict[str, None] = {}
    user_is_chosen = source.columns.keys() & {"user", "log.user"}
    for location in sorted({file for path in paths for file in find_files(path)}):
        file = read_columns(location, usual, source)
        note_reading(file, source, "log")
        browser = None if user_is_chosen else _one_of(file, _BROWSER_IDS)
        notices |= dict.fromkeys(_guesses(file, browser, style.shape))
        tables[file.name] = _rows(file, browser, style, zoned)
    _refuse_different_columns(tables, ["session"] if style.shape == "events" else [])
    for notice in notices:
        log.info(notice)
    rows = pa.concat_tables(tables.values(), promote_options="default")
    shape = style.shape or ("visits" if "session" in rows.column_names else "events")
    log.info(f"Read {counted(len(rows), _ROW[shape])} from {counted(len(tables), 'file')}.")
    rows = with_logins(rows)
    return _without(rows, ["session"]) if shape == "events" else rows


def _rows(file: Columns, browser: str | None, style: LogStyle, zoned: dict[bool, str]) -> pa.Table:
    if style.shape == "impressions":
        file.need("query", "session", "node", "position", "clicked")
    elif style.shape == "events" or (style.shape is None and "session" not in file.roles):
        file.need(*([] if browser else ["user"]), "time", "query", "node")
    else:
        file.need("query", "session", "node", "position" if "position" in file.roles else "time")
    columns = {role: _column(file, role, style.shape) for role in file.roles if role != "time"}
    if "time" in file.roles:
        columns["time"] = with_one_clock(read_times(file, style.times), file.name, zoned)
    if browser:
        ids = file.ids(browser, may_miss=True)
        columns["user"] = pc.coalesce(ids, columns.get("user", ids))
    refuse(file.problems)
    return pa.table(dict(sorted(columns.items())))


def _one_of(file: Columns, names: Sequence[str]) -> str | None:
    """The column without a role that has the first of these names."""
    free = {plain(c): c for c in file.table.column_names if c not in file.roles.values()}
    return next((free[name] for name in map(plain, names) if name in free), None)


def _guesses(file: Columns, browser: str | None, shape: Shape | None) -> Iterator[str]:
    if browser:
        yield (
            f"Users are told apart by {browser!r}, which logging in does not change. "
            "--column user=NAME chooses another column."
        )
    if shape is None and (clicked := _one_of(file, CLICKED)):
        yield (
            f"The column {clicked!r} is ignored, and every row counts as a page that was visited. "
            "If the rows are search results as they were shown, give --shape impressions."
        )


def _column(file: Columns, role: str, shape: Shape | None) -> pa.ChunkedArray:
    name = file.roles[role]
    if role not in ("position", "clicked"):
        return file.ids(name, may_miss=True)
    values = file.numbers(name, may_miss=True).cast(pa.float64())
    values = pc.if_else(pc.is_nan(values), None, values)
    if shape == "impressions":
        unfit = pc.or_(pc.less(values, 0), pc.not_equal(values, pc.floor(values))).fill_null(False)
        what = "has numbers that are negative or not whole"
        file.report(name, what, unfit, f"Write {_WANTED[role]} in each row.")
    return values


def _without(rows: pa.Table, names: Sequence[str]) -> pa.Table:
    return rows.select([name for name in rows.column_names if name not in names])


def with_one_clock(times: Times, name: str, zoned: dict[bool, str]) -> pa.ChunkedArray:
    """Times without a zone compare only with each other. `zoned` notes where each kind was seen."""
    zoned.update({kind: name for kind in (True, False) if times.has_any(zoned=kind)})
    if len(zoned) > 1:
        raise InputError(
            f"{zoned[False]} has times without a zone, and {zoned[True]} has times with one. "
            "Say which zone the former are in: --timezone UTC, or a name such as Europe/Paris."
        )
    return times.nanoseconds


def _refuse_different_columns(tables: dict[str, pa.Table], optional: Sequence[str]) -> None:
    kinds = {", ".join(_without(t, optional).column_names): name for name, t in tables.items()}
    if len(kinds) > 1:
        listed = "; ".join(f"{name} has {columns}" for columns, name in kinds.items())
        raise InputError(f"The log's files must have the same columns, but {listed}.")
