"""From the files of a browsing or search log to one table of its rows.

It has some of the columns `user`, `session`, `query` and `node` (text), `time` (nanoseconds),
`position` and `clicked`. An empty cell is null.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank import progress
from sprank.errors import InputError
from sprank.problems import refuse
from sprank.shapes.options import BuildOptions, mark_reading_options
from sprank.shapes.times import read_times
from sprank.tables.discovery import find_files
from sprank.tables.lenient.columns import Columns, read_columns
from sprank.tables.lenient.names import ROLES, name_key
from sprank.tables.lenient.numbers import count
from sprank.tables.source import Origin
from sprank.wording import counted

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


@progress.task("Reading the log")
def read_log(paths: Sequence[Origin], options: BuildOptions) -> pa.Table:
    """The rows of all files, under their roles' names. Raw events have no `session` column."""
    shape, source = options.shape, options.source
    usual = _IMPRESSION_ROLES if shape == "impressions" else LOG_ROLES
    tables, zones, notices = dict[str, pa.Table](), dict[bool, str](), list[str]()
    user_is_chosen = source.columns.keys() & {"user", "log.user"}
    for location in sorted({file for path in paths for file in find_files(path)}):
        file = read_columns(location, usual, source)
        mark_reading_options(file, source, "log")
        browser = None if user_is_chosen else _one_of(file, _BROWSER_IDS)
        notices += _guesses(file, browser, shape)
        tables[file.name] = _read_file(file, browser, options, zones)
    optional = "session" if shape == "events" else None
    require_same_columns(
        {name: [c for c in table.column_names if c != optional] for name, table in tables.items()}
    )
    for notice in dict.fromkeys(notices):
        log.info(notice)
    rows = pa.concat_tables(tables.values(), promote_options="default")
    shape = shape or ("visits" if "session" in rows.column_names else "events")
    log.info(f"Read {counted(len(rows), _ROW[shape])} from {counted(len(tables), 'file')}.")
    rows = _fill_users(rows)
    return rows.select([name for name in rows.column_names if name != optional])


def _read_file(
    file: Columns, browser: str | None, options: BuildOptions, zones: dict[bool, str]
) -> pa.Table:
    shape = options.shape or ("visits" if "session" in file.roles else "events")
    if shape == "impressions":
        file.need("query", "session", "node", "position", "clicked")
    elif shape == "visits":
        file.need("query", "session", "node", "position" if "position" in file.roles else "time")
    elif options.shape is None and "query" not in file.roles and (other := _network_shape(file)):
        raise InputError(
            f"{file.name} has no column 'query', so it is no browsing log. For a network, give "
            f"--shape {other}. Otherwise name the column with --column query=NAME."
        )
    elif browser:
        file.need("time", "query", "node")
    else:
        file.need("user", "time", "query", "node")
    columns = {role: _column(file, role, shape) for role in file.roles if role != "time"}
    if "time" in file.roles:
        columns["time"] = read_times(file, options, zones)
    if browser:
        ids = file.ids(browser, may_miss=True)
        columns["user"] = pc.coalesce(ids, columns.get("user", ids))
    refuse(file.problems)
    return pa.table(dict(sorted(columns.items())))


def _network_shape(file: Columns) -> str | None:
    names = set(map(name_key, file.table.column_names))
    if names >= {"source", "target"}:
        return "links"
    return "interactions" if names & {"item", "itemid", "productid", "movieid"} else None


def _one_of(file: Columns, names: Sequence[str]) -> str | None:
    """The column without a role that has the first of these names."""
    free = {name_key(c): c for c in file.table.column_names if c not in file.roles.values()}
    return next((free[name] for name in map(name_key, names) if name in free), None)


def _guesses(file: Columns, browser: str | None, shape: str | None) -> Iterator[str]:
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


def _column(file: Columns, role: str, shape: str) -> pa.ChunkedArray:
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


def _fill_users(rows: pa.Table) -> pa.Table:
    """Give a row without a user to its session's user, so that logging in or out cuts nothing."""
    if session_columns(rows) != ["user", "session"] or not rows["user"].null_count:
        return rows
    known = rows.select(["session", "user"]).drop_null()
    users = known.group_by("session").aggregate([("user", "min"), ("user", "max")])
    owners = pc.if_else(pc.equal(users["user_min"], users["user_max"]), users["user_min"], None)
    session = pc.index_in(rows["session"], users["session"])
    user = pc.coalesce(rows["user"], owners.take(session))
    if given := rows["user"].null_count - user.null_count:
        log.info(f"Gave {counted(given, 'row')} without a user to the one user of their session.")
    if unclear := count(pc.and_(user.is_null(), session.is_valid())):
        log.warning(
            f"Several users have the session id of {counted(unclear, 'row')} without a user, so "
            "those rows are given to none of them."
        )
    return rows.set_column(rows.column_names.index("user"), "user", user)


def require_same_columns(by_file: Mapping[str, Sequence[str]]) -> None:
    kinds = {", ".join(columns): name for name, columns in by_file.items()}
    if len(kinds) > 1:
        listed = "; ".join(f"{name} has {columns}" for columns, name in kinds.items())
        raise InputError(f"The files must have the same columns, but {listed}.")


def session_columns(rows: pa.Table) -> list[str]:
    """The columns that identify a session. Each user's may be numbered from 1."""
    return [name for name in ("user", "session") if name in rows.column_names]


def drop_empty(rows: pa.Table, *names: str) -> pa.Table:
    for name in names:
        if rows[name].null_count:
            log_dropped(rows[name].is_null().to_numpy(), f"without a {name}")
            rows = rows.filter(rows[name].is_valid())
    return rows


def log_dropped(dropped: np.ndarray, why: str) -> None:
    if dropped.any():
        log.info(f"Dropped {counted(int(dropped.sum()), 'row')} {why}.")


def column_or(rows: pa.Table, name: str, missing: float) -> np.ndarray:
    """A column of numbers, with `missing` for each cell that is empty or not there."""
    if name not in rows.column_names:
        return np.full(len(rows), missing)
    return rows[name].fill_null(missing).to_numpy()
