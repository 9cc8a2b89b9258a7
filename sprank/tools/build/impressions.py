"""From a search log with impressions to graphs, and to labels where the user has none."""

import logging

import numpy as np
import pyarrow as pa

from sprank.errors import InputError
from sprank.tools.build.clicks import Clicks, order_as_shown
from sprank.tools.build.hiding import Hiding
from sprank.tools.build.showings import Showings
from sprank.wording import counted

log = logging.getLogger("sprank")


def impression_tables(rows: pa.Table, hiding: Hiding) -> dict[str, pa.Table]:
    """Nodes, edges and the order as shown; and labels from the sessions that are hidden, if any."""
    shown = Showings.of(rows)
    searches, clicks = len(shown.searches) - 1, int(shown.clicked.sum())
    log.info(f"Found {counted(searches, 'search')} with {counted(clicks, 'click')}.")
    tables = {"shown": order_as_shown(shown)}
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


def _labels(hidden: Showings) -> pa.Table:
    if not hidden.clicked.any():
        raise InputError(
            "No hidden session has a click, so there is nothing to make labels from. Give "
            "--labels, a larger --hide, or --hide 0 for data without labels."
        )
    labels = Clicks(hidden).labels()
    log.info(
        f"Without --labels, the grades of {counted(len(labels['query'].unique()), 'query')} come "
        "from the hidden sessions' clicks, corrected for position. Those sessions make no feature "
        "and no edge. To rank with the whole log, build it again with --hide 0."
    )
    return labels
