"""From a search log with impressions to graphs, and to labels where the user has none."""

import logging

import numpy as np
import pyarrow as pa

from sprank.arrays import groups_of, streak_starts
from sprank.errors import InputError
from sprank.shapes.clicks import Clicks, order_as_shown
from sprank.shapes.hiding import Hiding
from sprank.shapes.options import obeyed
from sprank.shapes.showings import Showings
from sprank.wording import counted

_UNUSUAL = 0.25
"""A share of the showings that reloaded pages of results do not explain."""

log = logging.getLogger("sprank")


def impression_tables(rows: pa.Table, hiding: Hiding) -> dict[str, pa.Table]:
    """Nodes, edges and the order as shown; and labels from the sessions that are hidden, if any."""
    shown = Showings.of(rows)
    searches, clicks = len(shown.searches) - 1, int(shown.clicked.sum())
    log.info(f"Found {counted(searches, 'search')} with {counted(clicks, 'click')}.")
    _warn_of_doubts(shown)
    tables = {"shown": order_as_shown(shown)}
    obeyed("hide")
    if hiding.share:
        hidden = hiding.sessions(shown)
        tables["labels"], shown = _labels(shown[hidden]), shown[~hidden]
    graphs = Clicks(shown)
    log.info(f"Took the chance of a look at a result for 1 / position^{graphs.decay:g}.")
    seeds = {"seed": np.ones(len(shown.nodes), bool)}
    ids = {key: shown.nodes[key] for key in shown.nodes.column_names}
    tables |= {"edges": graphs.edges(), "nodes": pa.table(ids | seeds | graphs.features())}
    if not len(tables["edges"]):
        log.warning("No search has clicks on two pages, so the graphs have no edges.")
    return tables


def _warn_of_doubts(shown: Showings) -> None:
    """A search usually has each page once, and one page at each position."""
    search, count = groups_of(shown.searches), len(shown.node)
    pages = len(streak_starts(search, shown.node)) - 1
    order = np.lexsort((shown.position, search))
    places = len(streak_starts(search[order], shown.position[order])) - 1
    if count - pages > _UNUSUAL * count:
        log.warning(
            f"Of {count:,} showings, {count - pages:,} repeat a page of their search at another "
            "position. If the node or the session is another column, give --column node=NAME or "
            "--column session=NAME."
        )
    if count - places > _UNUSUAL * count:
        log.warning(
            f"Of {count:,} showings, {count - places:,} share their position with another page of "
            "their search. If positions start again on each page of results, count them through. "
            "If a session holds a query several times, give the search's id as --column "
            "session=NAME."
        )


def _labels(hidden: Showings) -> pa.Table:
    if not hidden.clicked.any():
        raise InputError(
            "No hidden session has a click, so there is nothing to make labels from. Give "
            "--labels, a larger --hide, or --hide 0 for data without labels."
        )
    labels = Clicks(hidden).labels()
    _count_sessions(hidden, len(labels))
    log.info(
        f"Without --labels, the grades of {counted(len(labels['query'].unique()), 'query')} come "
        "from the hidden sessions' clicks, corrected for position. Those sessions make no feature "
        "and no edge. To rank with the whole log, build it again with --hide 0."
    )
    return labels


def _count_sessions(hidden: Showings, labels: int) -> None:
    graded = np.isin(hidden.query, hidden.query[hidden.clicked])
    sessions, usable = len(np.unique(hidden.session)), len(np.unique(hidden.session[graded]))
    made = (
        f"{usable:,} of the {counted(sessions, 'hidden session')} gave {counted(labels, 'label')}."
    )
    if usable < sessions:
        made += " The others have only queries for which no hidden session has a click."
    if 2 * usable < sessions:
        log.warning(f"{made} Give a larger --hide, or --labels.")
    else:
        log.info(made)
