"""Raw events or visits to each query's user browsing graph (Bogolubsky et al., section 6.1)."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank import progress
from sprank.errors import InputError
from sprank.shapes.ids import Ids, checked_ids, group_numbers, pair_keys
from sprank.shapes.logs import column_or, drop_empty, log_dropped, read_log, session_columns
from sprank.shapes.options import BuildOptions, mark_used
from sprank.shapes.output import Tables
from sprank.shapes.times import EARLIEST
from sprank.shapes.user_tables import UserTables
from sprank.tables.source import Origin
from sprank.wording import counted

log = logging.getLogger("sprank")


class Visits(NamedTuple):
    """Page views, visit after visit, each visit in order. The arrays have one entry per view."""

    query: Ids
    page: Ids
    first: np.ndarray
    """Whether the view opens its visit."""
    dwell: np.ndarray | None = None
    """Milliseconds until the user's next event, or -1 if that is unknown. None without times."""


def outputs(options: BuildOptions) -> dict[str, list[str]]:
    return {"": ["nodes", "edges"] if options.labels is None else ["nodes", "edges", "labels"]}


def make_tables(origins: Sequence[Origin], options: BuildOptions) -> dict[str, Tables]:
    """The user's features, if there are any, replace those that the log gives."""
    given = UserTables(options)
    with progress.task("Making the graphs"):
        visits = _find_visits(read_log(origins, options), options.gap)
        if not len(visits.first):
            raise InputError("The log has no visit: no query in it is followed by a page.")
        views = counted(len(visits.first), "page view")
        log.info(f"Kept {views} in {counted(int(visits.first.sum()), 'visit')}.")
        if visits.first.all():
            log.warning("No visit has a second page, so the graphs have no edges.")
        return {"": given.added_to(browsing_graphs(visits, options.features is None))}


def browsing_graphs(visits: Visits, with_features: bool) -> Tables:
    """A visit's first page is a seed, and neighbouring pages make an edge."""
    width = len(visits.page.names)
    keys = pair_keys(visits.query.codes, visits.page.codes, width)
    keys, node = np.unique(keys, return_inverse=True)
    queries, pages = visits.query.names.take(keys // width), visits.page.names.take(keys % width)
    size = len(keys)

    steps = pair_keys(node[:-1], node[1:], size)[~visits.first[1:]]
    steps, transitions = np.unique(steps, return_counts=True)
    source, target = np.divmod(steps, size)
    ends = {"source": pages.take(source), "target": pages.take(target)}
    edges = pa.table({"query": queries.take(source), **ends, "transitions": transitions})

    starts = np.bincount(node[visits.first], minlength=size)
    nodes = {"query": queries, "node": pages, "seed": starts > 0}
    if with_features:
        views = np.sort(pair_keys(np.cumsum(visits.first), node, size))
        once_per_visit = views[~_same_as_previous(views)] % size
        nodes |= {"visits": np.bincount(once_per_visit, minlength=size), "starts": starts}
        if visits.dwell is not None:
            known = visits.dwell >= 0
            counts = np.maximum(np.bincount(node[known], minlength=size), 1)
            total = np.bincount(node[known], visits.dwell[known], size)
            nodes["dwell_seconds"] = total / counts / 1000
    return {"edges": edges, "nodes": pa.table(nodes)}


def _find_visits(rows: pa.Table, gap_minutes: float) -> Visits:
    """Put the visits of a log with sessions in order, or cut a log without them into visits."""
    if "session" in rows.column_names:
        # The rows with the same query, session and user are one visit, however long its pauses.
        _refuse_sessions_partly_without_query(rows)
        order = "position" if "position" in rows.column_names else "time"
        rows = drop_empty(rows, "query", "session", order)
        events = _sorted_events(rows, [*session_columns(rows), "query"])
        follows = _same_as_previous(events.sequence)
        if backward := np.count_nonzero(follows & (events.pauses() < 0) & events.both_timed()):
            log.warning(
                f"Time runs against position in {backward:,} steps. Position sets the order."
            )
        opens = ~follows
    else:
        # A row with a query starts a visit. The next query, or a pause beyond the gap, ends it.
        mark_used("gap")
        events = _sorted_events(drop_empty(rows, "user", "time"), ["user"])
        follows = _same_as_previous(events.sequence) & (events.pauses() <= gap_minutes * 60e9)
        opens = ~follows | (events.query.codes >= 0)
    visits = _page_views(events, opens, follows)
    return visits if "time" in rows.column_names else visits._replace(dwell=None)


class _Events(NamedTuple):
    sequence: np.ndarray
    """Numbers the user, or the visit, whose rows follow one another."""
    query: Ids
    page: Ids
    time: np.ndarray

    def pauses(self) -> np.ndarray:
        """Nanoseconds since the previous row."""
        return np.diff(self.time, prepend=self.time[:1])

    def both_timed(self) -> np.ndarray:
        """Whether this row and the previous one have times."""
        timed = self.time != EARLIEST
        return timed & np.roll(timed, 1)


def _sorted_events(rows: pa.Table, sequence_roles: list[str]) -> _Events:
    """Sort each sequence's rows, without repeats. Ids break ties, never the order in the log."""
    ids = checked_ids(rows, *sequence_roles, "query", "node")
    sequence = group_numbers(ids[role] for role in sequence_roles)
    query, page = ids["query"], ids["node"]
    time, position = column_or(rows, "time", EARLIEST), column_or(rows, "position", -np.inf)
    if "session" in sequence_roles:
        keys = [sequence, position, time]
    else:
        keys = [sequence, time, position, query.codes < 0]
    columns = pa.table({str(i): key for i, key in enumerate([*keys, query.codes, page.codes])})
    order = pc.sort_indices(columns, [(name, "ascending") for name in columns.column_names])
    order = order.to_numpy()
    tied = np.logical_and.reduce([_same_as_previous(key[order]) for key in keys])
    repeated = tied & _same_as_previous(query.codes[order]) & _same_as_previous(page.codes[order])
    log_dropped(repeated, "identical to another")
    if unordered := np.count_nonzero(tied & ~repeated):
        log.warning(
            f"{unordered:,} rows have the same time or position as the row before them, so their "
            "order is unknown; they are taken in the order of their ids. Finer times, or a "
            "`position` column that numbers them, would settle it."
        )
    order = order[~repeated]
    return _Events(sequence[order], query[order], page[order], time[order])


def _page_views(events: _Events, opens: np.ndarray, follows: np.ndarray) -> Visits:
    """`opens` marks a visit's first row; `follows`, a row that ends the previous one's dwell."""
    visit = np.cumsum(opens) - 1
    query = events.query[opens][visit]
    has_query, has_page = query.codes >= 0, events.page.codes >= 0
    kept = has_page & has_query
    log_dropped(has_page & ~kept, "before a user's first query, or after a pause ended the visit")
    log_dropped(~has_page & ~(opens & has_query), "without a page")
    first = ~_same_as_previous(visit[kept])
    if idle := np.count_nonzero(opens & has_query) - np.count_nonzero(first):
        log.info(f"Dropped {counted(int(idle), 'search')} that led to no page.")
    dwell = np.roll(np.where(follows & events.both_timed(), events.pauses() // 10**6, -1), -1)
    return Visits(query[kept], events.page[kept], first, dwell[kept])


def _refuse_sessions_partly_without_query(views: pa.Table) -> None:
    """Such a log is one of raw events, and dropping the rows would leave only first pages."""
    if not views["query"].null_count:
        return
    views = views.filter(views["session"].is_valid())
    session = group_numbers(Ids.of(views[role]) for role in session_columns(views))
    asked = views["query"].is_valid().to_numpy()
    if rows := pc.indices_nonzero(~asked & np.isin(session, session[asked])):
        raise InputError(
            f"{len(rows):,} rows have no query although their session has one, such as in session "
            f"{views['session'][rows[0].as_py()].as_py()!r}. Give each row of a visit its query, "
            "or give --shape events if a row with a query starts a visit."
        )


def _same_as_previous(values: np.ndarray) -> np.ndarray:
    same = np.zeros(len(values), bool)
    same[1:] = values[1:] == values[:-1]
    return same
