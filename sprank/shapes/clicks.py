"""What showings and clicks say of pages, once the pull of a high position is taken out.

A page is clicked if it is looked at and appeals. The chance of a look is `position ** -decay`, and
the appeal belongs to the query and the page: the position-based model of clicks.
"""

from functools import cached_property

import numpy as np
import pyarrow as pa

from sprank.arrays import Floats, Ints, groups_of, streak_starts
from sprank.shapes.showings import Showings

USUAL_DECAY, DECAY_SPREAD = 1.0, 0.5
"""A normal prior, which decides where few clicked pages ever changed their position."""
PRIOR_CLICKS = 1.0
"""Added to the clicks found and to those expected, so that a few showings prove little."""
REACH = 10
"""Clicks further apart in one search make no edge, or a robot's would make millions."""
BEST_GRADE = 4


class Clicks:
    """All that it gives comes from these showings alone."""

    def __init__(self, shown: Showings) -> None:
        self._shown = shown
        self._showings, self._clicks = shown.by_node(), shown.by_node(shown.clicked)

    @cached_property
    def decay(self) -> float:
        """The likeliest, given how each page's clicks are spread over the positions that it had.

        Click rates by position would overstate it, since better pages are shown higher.
        """
        from scipy.optimize import minimize_scalar  # a slow import

        clicked = self._clicks > 0
        shown = self._shown[clicked[self._shown.node]]
        depth = np.log(shown.position)

        def surprise(decay: float) -> float:
            looks = shown.by_node(np.exp(-decay * depth))[clicked]
            of_clicks = decay * depth[shown.clicked].sum() + self._clicks[clicked] @ np.log(looks)
            return float(of_clicks + ((decay - USUAL_DECAY) / DECAY_SPREAD) ** 2 / 2)

        return round(float(minimize_scalar(surprise, bounds=(0, 3), method="bounded").x), 2)

    @cached_property
    def _looks(self) -> Floats:
        return self._shown.by_node(self._shown.position**-self.decay)

    def features(self) -> dict[str, Floats]:
        """For each node. All are 0 for one that was not shown."""
        shown, best = self._shown, np.zeros(len(self._showings))
        np.maximum.at(best, shown.node, 1 / shown.position)
        searches = np.bincount(shown.query[shown.searches[:-1]], None, shown.query_of_node[-1] + 1)
        expected = self._looks * self._clicks.sum() / self._looks.sum()
        return {
            "log_showings": np.log1p(self._showings),
            "shown_share": _ratio(self._showings, searches[shown.query_of_node]),
            "mean_height": _ratio(shown.by_node(1 / shown.position), self._showings),
            "best_height": best,
            "log_clicks": np.log1p(self._clicks),
            "log_click_lift": np.log((self._clicks + PRIOR_CLICKS) / (expected + PRIOR_CLICKS)),
        }

    def edges(self) -> pa.Table:
        """Both ways between the pages that one search's clicks went to."""
        shown, nodes = self._shown[self._shown.clicked], self._shown.nodes
        search = groups_of(shown.searches)
        node = shown.node[np.lexsort((shown.position, shown.time, search))]
        firsts = np.sort(np.unique(search * len(nodes) + node, return_index=True)[1])
        search, node = search[firsts], node[firsts]

        def pairs(apart: int) -> tuple[Ints, Ints]:
            same = search[apart:] == search[:-apart]
            earlier, later = node[:-apart][same], node[apart:][same]
            return earlier * len(nodes) + later, later * len(nodes) + earlier

        found = [keys for apart in range(1, REACH + 1) for keys in pairs(apart)]
        distinct, together = np.unique(np.concatenate(found), return_counts=True)
        source, target = (nodes.take(ends) for ends in np.divmod(distinct, len(nodes)))
        ends = {"query": source["query"], "source": source["node"], "target": target["node"]}
        transitions = np.bincount(np.searchsorted(distinct, found[0]), None, len(distinct))
        return pa.table({**ends, "transitions": transitions, "co_clicks": together})

    def labels(self) -> pa.Table:
        """A grade for each page shown, in the queries that have a click.

        It is the page's appeal against the query's best, rounded up, so only a click beats 0.
        """
        query = self._shown.query_of_node
        appeal = np.minimum(_ratio(self._clicks, self._looks), 1)
        best = np.maximum.reduceat(appeal, streak_starts(query)[:-1])[query]
        grades = np.ceil(BEST_GRADE * _ratio(appeal, best))
        judged = (self._showings > 0) & (best > 0)
        return self._shown.nodes.append_column("label", pa.array(grades)).filter(judged)


def order_as_shown(shown: Showings) -> pa.Table:
    """A ranking by mean position."""
    return shown.nodes.append_column(
        "score", pa.array(-shown.by_node(shown.position) / shown.by_node())
    )


def _ratio(part: np.ndarray, whole: np.ndarray) -> Floats:
    return np.divide(part, whole, out=np.zeros(len(part)), where=whole > 0)
