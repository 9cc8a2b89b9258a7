"""From a log's rows, in any order, to visits.

A log is a table with some of the columns `user`, `session`, `query` and `node` (text), `time`
(nanoseconds) and `position`. An empty cell is null.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.errors import InputError
from sprank.shapes.graphs import Visits
from sprank.shapes.ids import Ids, groups
from sprank.shapes.options import obeyed
from sprank.shapes.rows import having, ids_of, say_dropped, session_columns
from sprank.wording import counted

_NO_TIME = np.iinfo(np.int64).min

log = logging.getLogger("sprank")


def find_visits(rows: pa.Table, gap_minutes: float) -> Visits:
    """Put the visits of a log with sessions in order, or cut a log without them into visits."""
    visits = _order(rows) if "session" in rows.column_names else _cut(rows, gap_minutes)
    return visits if "time" in rows.column_names else replace(visits, dwell=None)


def _cut(events: pa.Table, gap_minutes: float) -> Visits:
    """A row with a query starts a visit. The next query, or a pause beyond the gap, ends it."""
    obeyed("gap")
    rows = _Log.of(having(events, "user", "time"), walker=["user"])
    rows = _in_order(rows, [rows.time, rows.position, rows.query < 0])
    follows = _same_as_previous(rows.walker) & (rows.pauses() <= gap_minutes * 60e9)
    return _page_views(rows, opens=~follows | (rows.query >= 0), follows=follows)


def _order(views: pa.Table) -> Visits:
    """The rows with the same query, session and user are one visit, however long its pauses."""
    order = "position" if "position" in views.column_names else "time"
    _refuse_sessions_partly_without_query(views)
    rows = _Log.of(
        having(views, "query", "session", order), walker=[*session_columns(views), "query"]
    )
    rows = _in_order(rows, [rows.position, rows.time])
    follows = _same_as_previous(rows.walker)
    if backward := np.count_nonzero(follows & (rows.pauses() < 0) & rows.both_timed()):
        log.warning(f"Time runs against position in {backward:,} steps. Position sets the order.")
    return _page_views(rows, opens=~follows, follows=follows)


@dataclass(frozen=True)
class _Log:
    """A log as numbers. `query` and `page` index the sorted names, with -1 for none."""

    query_names: pa.Array
    page_names: pa.Array
    walker: np.ndarray
    """Stands for the user or the visit whose rows belong in one sequence."""
    query: np.ndarray
    page: np.ndarray
    time: np.ndarray
    position: np.ndarray

    @classmethod
    def of(cls, table: pa.Table, walker: list[str]) -> _Log:
        ids = ids_of(table, *walker, "query", "node")
        query, page, walkers = ids["query"], ids["node"], groups(ids[role] for role in walker)
        time, position = _numbers(table, "time", _NO_TIME), _numbers(table, "position", -np.inf)
        return cls(query.names, page.names, walkers, query.codes, page.codes, time, position)

    def __getitem__(self, which: np.ndarray) -> _Log:
        arrays = self.walker, self.query, self.page, self.time, self.position
        return _Log(self.query_names, self.page_names, *(array[which] for array in arrays))

    def pauses(self) -> np.ndarray:
        """Nanoseconds since the previous row."""
        return np.diff(self.time, prepend=self.time[:1])

    def both_timed(self) -> np.ndarray:
        """Whether this row and the previous one have times."""
        timed = self.time != _NO_TIME
        return np.asarray(timed & np.roll(timed, 1))


def _in_order(rows: _Log, keys: list[np.ndarray]) -> _Log:
    """Sort each walker's rows, without repeats. Ids break ties, never the order in the log."""
    keys = [rows.walker, *keys]
    columns = pa.table({str(i): key for i, key in enumerate([*keys, rows.query, rows.page])})
    order = pc.sort_indices(columns, [(name, "ascending") for name in columns.column_names])
    order = order.to_numpy()
    rows, tied = rows[order], np.logical_and.reduce([_same_as_previous(k[order]) for k in keys])
    repeated = tied & _same_as_previous(rows.query) & _same_as_previous(rows.page)
    say_dropped(repeated, "identical to another")
    if unordered := np.count_nonzero(tied & ~repeated):
        log.warning(
            f"{unordered:,} rows have the same time or position as the row before them, so their "
            "order is unknown; they are taken in the order of their ids. Finer times, or a "
            "`position` column that numbers them, would settle it."
        )
    return rows[~repeated]


def _page_views(rows: _Log, opens: np.ndarray, follows: np.ndarray) -> Visits:
    """`opens` marks a visit's first row; `follows`, a row that ends the previous one's stay."""
    visit = np.cumsum(opens) - 1
    query, has_page = rows.query[opens][visit], rows.page >= 0
    kept = has_page & (query >= 0)
    say_dropped(has_page & ~kept, "before a user's first query, or after a pause ended the visit")
    say_dropped(~has_page & (~opens | (query < 0)), "without a page")
    first = ~_same_as_previous(visit[kept])
    if idle := np.count_nonzero(rows.query[opens] >= 0) - np.count_nonzero(first):
        log.info(f"Dropped {counted(int(idle), 'search')} that led to no page.")
    dwell = _dwell(rows, follows)[kept]
    return Visits(rows.query_names, rows.page_names, query[kept], rows.page[kept], first, dwell)


def _dwell(rows: _Log, follows: np.ndarray) -> np.ndarray:
    return np.roll(np.where(follows & rows.both_timed(), rows.pauses() // 10**6, -1), -1)


def _refuse_sessions_partly_without_query(views: pa.Table) -> None:
    """Such a log is one of raw events, and dropping the rows would leave only first pages."""
    if not views["query"].null_count:
        return
    views = views.filter(views["session"].is_valid())
    session = groups(Ids.of(views[role]) for role in session_columns(views))
    asked = views["query"].is_valid().to_numpy()
    if rows := pc.indices_nonzero(~asked & np.isin(session, session[asked])):
        raise InputError(
            f"{len(rows):,} rows have no query although their session has one, such as in session "
            f"{views['session'][rows[0].as_py()].as_py()!r}. Give each row of a visit its query, "
            "or give --shape events if a row with a query starts a visit."
        )


def _numbers(table: pa.Table, name: str, missing: float) -> np.ndarray:
    if name not in table.column_names:
        return np.full(len(table), missing)
    return np.asarray(table[name].fill_null(missing).to_numpy())


def _same_as_previous(values: np.ndarray) -> np.ndarray:
    same = np.zeros(len(values), bool)
    same[1:] = values[1:] == values[:-1]
    return same
