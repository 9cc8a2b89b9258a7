"""The position-based click model: what clicks say of pages, corrected for position bias.

A page is clicked if it is examined and attractive. The chance of an examination is
`position ** -decay`, and the attractiveness belongs to the query and the page.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sprank.arrays import Flags, Floats, Ints, groups_of, streak_starts

USUAL_DECAY, DECAY_SPREAD = 1.0, 0.5
"""A normal prior, which decides where few clicked pages ever changed their position."""
PRIOR_CLICKS = 1.0
"""Added to the clicks found and to those expected, so that a few impressions prove little."""
MAX_CLICKS_APART = 10
"""Clicks further apart in one search make no edge, or a robot's would make millions."""
BEST_GRADE = 4


@dataclass(frozen=True)
class Impressions:
    """One entry for each page and position of a search, which is a query in a session.

    They are sorted by session, node and position.
    """

    nodes: pa.Table
    """Each query and page of the whole log, sorted."""
    query_of_node: Ints
    node: Ints
    session: Ints
    position: Floats
    """From 1."""
    clicked: Flags
    time: Ints
    """Of the first click, or without one of the first row. LATEST if it is unknown."""

    def __getitem__(self, kept: Flags | Ints) -> "Impressions":
        arrays: tuple[Any, ...] = self.node, self.session, self.position, self.clicked, self.time
        return Impressions(self.nodes, self.query_of_node, *(array[kept] for array in arrays))

    @property
    def query(self) -> Ints:
        return self.query_of_node[self.node]

    @property
    def searches(self) -> Ints:
        """Where each search begins, and where the last one ends."""
        return streak_starts(self.session, self.query)

    def by_node(self, terms: np.ndarray | None = None) -> np.ndarray:
        """The sum of the terms, or the number of impressions, for each row of `nodes`."""
        return np.bincount(self.node, terms, len(self.nodes))


class ClickModel:
    """All that it gives comes from these impressions alone."""

    def __init__(self, shown: Impressions) -> None:
        self._shown = shown
        self._impressions, self._clicks = shown.by_node(), shown.by_node(shown.clicked)
        self.decay = self._fit_decay()
        self._examinations = shown.by_node(shown.position**-self.decay)

    def _fit_decay(self) -> float:
        """The likeliest, given how each page's clicks are spread over the positions that it had.

        Click rates by position would overstate it, since better pages are shown higher.
        """
        from scipy.optimize import minimize_scalar  # a slow import

        clicked = self._clicks > 0
        shown = self._shown[clicked[self._shown.node]]
        depth, clicks = np.log(shown.position), self._clicks[clicked]

        def negative_log_posterior(decay: float) -> float:
            log_examinations = np.log(shown.by_node(np.exp(-decay * depth))[clicked])
            of_clicks = decay * depth[shown.clicked].sum() + clicks @ log_examinations
            return float(of_clicks + ((decay - USUAL_DECAY) / DECAY_SPREAD) ** 2 / 2)

        best = minimize_scalar(negative_log_posterior, bounds=(0, 3), method="bounded")
        return round(float(best.x), 2)

    def nodes(self) -> pa.Table:
        """Each is a seed. All features are 0 for one that was not shown."""
        shown, best = self._shown, np.zeros(len(self._impressions))
        np.maximum.at(best, shown.node, 1 / shown.position)
        searches = np.bincount(shown.query[shown.searches[:-1]], None, shown.query_of_node[-1] + 1)
        expected = self._examinations * self._clicks.sum() / self._examinations.sum()
        columns = {key: shown.nodes[key] for key in ("query", "node")} | {
            "seed": np.ones(len(best), bool),
            "log_showings": np.log1p(self._impressions),
            "shown_share": _ratio(self._impressions, searches[shown.query_of_node]),
            "mean_height": _ratio(shown.by_node(1 / shown.position), self._impressions),
            "best_height": best,
            "log_clicks": np.log1p(self._clicks),
            "log_click_lift": np.log((self._clicks + PRIOR_CLICKS) / (expected + PRIOR_CLICKS)),
        }
        return pa.table(columns)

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

        found = [keys for apart in range(1, MAX_CLICKS_APART + 1) for keys in pairs(apart)]
        distinct, together = np.unique(np.concatenate(found), return_counts=True)
        source, target = (nodes.take(ends) for ends in np.divmod(distinct, len(nodes)))
        ends = {"query": source["query"], "source": source["node"], "target": target["node"]}
        transitions = np.bincount(np.searchsorted(distinct, found[0]), None, len(distinct))
        return pa.table({**ends, "transitions": transitions, "co_clicks": together})

    def labels(self) -> pa.Table:
        """A grade for each page shown, in the queries that have a click.

        It is its attractiveness against the query's best, rounded up, so only a click beats 0.
        """
        query = self._shown.query_of_node
        attractiveness = np.minimum(_ratio(self._clicks, self._examinations), 1)
        best = np.maximum.reduceat(attractiveness, streak_starts(query)[:-1])[query]
        grades = np.ceil(BEST_GRADE * _ratio(attractiveness, best))
        judged = (self._impressions > 0) & (best > 0)
        return self._shown.nodes.append_column("label", pa.array(grades)).filter(judged)


def _ratio(part: np.ndarray, whole: np.ndarray) -> Floats:
    return np.divide(part, whole, out=np.zeros(len(part)), where=whole > 0)
