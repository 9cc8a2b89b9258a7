"""A search log with impressions to graphs, and to labels where the user has none."""

import logging
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sprank import progress
from sprank.arrays import Flags, Floats, Ints, groups_of, streak_starts
from sprank.errors import InputError
from sprank.shapes.click_model import ClickModel, Impressions
from sprank.shapes.ids import Ids, checked_ids, group_numbers
from sprank.shapes.logs import column_or, drop_empty, read_log, session_columns
from sprank.shapes.options import BuildOptions, mark_used
from sprank.shapes.output import Tables
from sprank.shapes.times import LATEST
from sprank.shapes.user_tables import UserTables
from sprank.tables.source import Origin
from sprank.wording import counted

_UNUSUAL = 0.25
"""A share of the impressions that reloaded pages of results do not explain."""

log = logging.getLogger("sprank")


def outputs(options: BuildOptions) -> dict[str, list[str]]:
    labelled = options.labels is not None or options.hide
    return {"": ["nodes", "edges", "labels", "shown"] if labelled else ["nodes", "edges", "shown"]}


def make_tables(origins: Sequence[Origin], options: BuildOptions) -> dict[str, Tables]:
    """`shown` is the ranking by mean position. The user's features are added to the log's."""
    given = UserTables(options)
    with progress.task("Making the graphs"):
        shown = _impressions(read_log(origins, options))
        searches, clicks = len(shown.searches) - 1, int(shown.clicked.sum())
        log.info(f"Found {counted(searches, 'search')} with {counted(clicks, 'click')}.")
        _warn_of_doubts(shown)
        mean_position = shown.by_node(shown.position) / shown.by_node()
        tables = {"shown": shown.nodes.append_column("score", pa.array(-mean_position))}
        if options.labels is None and options.hide:
            hidden = _split_sessions(shown, options)
            tables["labels"], shown = _labels(shown[hidden]), shown[~hidden]
        model = ClickModel(shown)
        log.info(f"Took the examination probability to be 1 / position^{model.decay:g}.")
        tables |= {"edges": model.edges(), "nodes": model.nodes()}
        if not len(tables["edges"]):
            log.warning("No search has clicks on two pages, so the graphs have no edges.")
        return {"": given.added_to(tables)}


def _impressions(rows: pa.Table) -> Impressions:
    rows = drop_empty(_fill_positions(drop_empty(rows, "query", "session", "node")), "position")
    if not len(rows):
        raise InputError("The log has no row with a query, a session, a node and a position.")
    ids = checked_ids(rows, *session_columns(rows), "query", "node")
    node = group_numbers([ids["query"], ids["node"]])
    example = np.unique(node, return_index=True)[1]
    nodes = pa.table({key: ids[key][example].decoded() for key in ("query", "node")})
    session = group_numbers(ids[role] for role in session_columns(rows))
    position = _positions(rows, group_numbers(ids[role] for role in ids if role != "node"))
    clicked, time = _clicks(rows), column_or(rows, "time", LATEST)
    order = np.lexsort((time, ~clicked, position, node, session))
    kept = order[streak_starts(session[order], node[order], position[order])[:-1]]
    if repeats := len(rows) - len(kept):
        log.info(
            f"Merged {counted(repeats, 'row')} into another with the same query, session, node and "
            "position. The page counts as clicked if either row says so."
        )
    queries = ids["query"].codes[example].astype(np.int64)
    return Impressions(nodes, queries, node, session, position, clicked, time)[kept]


def _fill_positions(rows: pa.Table) -> pa.Table:
    """A click that is logged on its own may lack its position, which its impression has."""
    if not rows["position"].null_count:
        return rows
    page = group_numbers(Ids.of(rows[role]) for role in (*session_columns(rows), "query", "node"))
    positions, best = rows["position"].to_numpy(), np.full(len(rows), np.nan)
    np.fmin.at(best, page, positions)
    filled = pa.array(np.where(np.isnan(positions), best[page], positions), from_pandas=True)
    if given := rows["position"].null_count - filled.null_count:
        log.info(f"Gave {counted(given, 'row')} without a position that of its page in its search.")
    return rows.set_column(rows.column_names.index("position"), "position", filled)


def _positions(rows: pa.Table, search: Ints) -> Floats:
    """They count from 0 if at least as many searches begin there as at 1."""
    positions: Floats = rows["position"].to_numpy()
    if positions.min() > 0:
        return positions
    tops = np.full(search.max() + 1, np.inf)
    np.minimum.at(tops, search, positions)
    at_0, at_1 = (int((tops == top).sum()) for top in (0, 1))
    if at_0 < at_1:
        log.warning(
            f"Position 0, in {counted(int((positions == 0).sum()), 'row')} of {len(rows):,}, is "
            "taken for 1, since most searches count from 1. If it stands for none, leave it empty."
        )
        return np.maximum(positions, 1)
    log.log(
        logging.WARNING if at_1 else logging.INFO,
        f"Position 0 is in {at_0:,} of {counted(len(tops), 'search')}, so all positions are taken "
        "to count from 0.",
    )
    return positions + 1


def _clicks(rows: pa.Table) -> Flags:
    if empty := rows["clicked"].null_count:
        log.info(f"Took {counted(empty, 'empty cell')} of the clicked column for no click.")
    counts = rows["clicked"].fill_null(0).to_numpy()
    if several := int((counts > 1).sum()):
        log.info(f"Took {counted(several, 'value')} above 1 in the clicked column for one click.")
    return counts > 0


def _warn_of_doubts(shown: Impressions) -> None:
    """A search usually has each page once, and one page at each position."""
    search, count = groups_of(shown.searches), len(shown.node)
    pages = len(streak_starts(search, shown.node)) - 1
    order = np.lexsort((shown.position, search))
    places = len(streak_starts(search[order], shown.position[order])) - 1
    if count - pages > _UNUSUAL * count:
        log.warning(
            f"Of {count:,} impressions, {count - pages:,} repeat a page of their search at another "
            "position. If the node or the session is another column, give --column node=NAME or "
            "--column session=NAME."
        )
    if count - places > _UNUSUAL * count:
        log.warning(
            f"Of {count:,} impressions, {count - places:,} share their position with another page "
            "of their search. If positions start again on each page of results, count them "
            "through. If a session holds a query several times, give the search's id as "
            "--column session=NAME."
        )


def _split_sessions(shown: Impressions, options: BuildOptions) -> Flags:
    """The impressions to hide: those of the last sessions, but of no query's first session."""
    starts = streak_starts(shown.session)
    began = np.minimum.reduceat(shown.time, starts[:-1])
    draw = np.random.default_rng(options.seed).permutation(len(began))
    rank, session = np.argsort(np.lexsort((draw, began))), groups_of(starts)
    firsts = np.full(shown.query_of_node[-1] + 1, len(began))
    np.minimum.at(firsts, shown.query, rank[session])
    free = np.setdiff1d(np.arange(len(began)), firsts)
    if not len(free):
        raise InputError(
            "Each session is the first of some query, so none can be hidden to make labels from. "
            "Give --labels, or --hide 0 for data without labels."
        )
    hidden = np.isin(rank, free[-max(round(options.hide * len(began)), 1) :])
    if np.isin(began[hidden], began[~hidden]).any():
        mark_used("seed")
    how = "the latest" if began.min() < began.max() else "drawn at random"
    log.info(f"Hid {counted(int(hidden.sum()), 'session')} ({hidden.mean():.0%}): {how}.")
    if 0 < (untimed := int((began == LATEST).sum())) < len(began):
        log.warning(f"Took {counted(untimed, 'session')} without a time for the latest.")
    return hidden[session]


def _labels(hidden: Impressions) -> pa.Table:
    if not hidden.clicked.any():
        raise InputError(
            "No hidden session has a click, so there is nothing to make labels from. Give "
            "--labels, a larger --hide, or --hide 0 for data without labels."
        )
    labels = ClickModel(hidden).labels()
    graded = np.isin(hidden.query, hidden.query[hidden.clicked])
    sessions, usable = len(np.unique(hidden.session)), len(np.unique(hidden.session[graded]))
    made = f"{usable:,} of the {counted(sessions, 'hidden session')} gave "
    made += f"{counted(len(labels), 'label')}."
    if usable < sessions:
        made += " The others have only queries for which no hidden session has a click."
    if 2 * usable < sessions:
        log.warning(f"{made} Give a larger --hide, or --labels.")
    else:
        log.info(made)
    log.info(
        f"Without --labels, the grades of {counted(len(labels['query'].unique()), 'query')} come "
        "from the hidden sessions' clicks, corrected for position. Those sessions make no feature "
        "and no edge. To rank with the whole log, build it again with --hide 0."
    )
    return labels
