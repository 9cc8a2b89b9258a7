"""The user browsing graph (Bogolubsky et al., section 6.1): one for each query, from its visits."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa


@dataclass(frozen=True)
class Visits:
    """Page views, visit after visit, each visit in order. The arrays have one entry per view."""

    query_names: pa.Array
    page_names: pa.Array
    query: np.ndarray
    page: np.ndarray
    """`query` and `page` index the names."""
    first: np.ndarray
    """Whether the view opens its visit."""
    dwell: np.ndarray | None = None
    """Milliseconds until the user's next event, or -1 if that is unknown. None without times."""


class BrowsingGraphs:
    """A visit's first page is a seed, and neighbouring pages make an edge."""

    def __init__(self, visits: Visits) -> None:
        self._visits = visits
        pairs = _pair(visits.query, visits.page, len(visits.page_names))
        distinct, self._node = np.unique(pairs, return_inverse=True)
        query, page = np.divmod(distinct, len(visits.page_names))
        self._queries, self._pages = visits.query_names.take(query), visits.page_names.take(page)
        self._size = len(distinct)
        self._starts = self._count(self._node[visits.first])

    def nodes(self) -> pa.Table:
        return pa.table({"query": self._queries, "node": self._pages, "seed": self._starts > 0})

    def edges(self) -> pa.Table:
        steps = _pair(self._node[:-1], self._node[1:], self._size)[~self._visits.first[1:]]
        distinct, transitions = np.unique(steps, return_counts=True)
        source, target = np.divmod(distinct, self._size)
        ends = {"source": self._pages.take(source), "target": self._pages.take(target)}
        return pa.table({"query": self._queries.take(source), **ends, "transitions": transitions})

    def features(self) -> pa.Table:
        """What the log says of each row of `nodes`."""
        columns = {"visits": self._visit_counts(), "starts": self._starts}
        if self._visits.dwell is not None:
            columns["dwell_seconds"] = self._mean_dwell(self._visits.dwell) / 1000
        return pa.table(columns)

    def _visit_counts(self) -> np.ndarray:
        """A visit counts once, however often it returns to a page."""
        views = np.sort(_pair(np.cumsum(self._visits.first), self._node, self._size))
        return self._count(views[np.diff(views, prepend=-1) > 0] % self._size)

    def _mean_dwell(self, dwell: np.ndarray) -> np.ndarray:
        nodes = self._node[dwell >= 0]
        total = np.bincount(nodes, dwell[dwell >= 0], self._size)
        return np.asarray(total / np.maximum(self._count(nodes), 1))

    def _count(self, nodes: np.ndarray) -> np.ndarray:
        return np.bincount(nodes, minlength=self._size)


def _pair(major: np.ndarray, minor: np.ndarray, minors: int) -> np.ndarray:
    """One number for two, which `divmod` takes apart again."""
    return np.asarray(major.astype(np.int64) * minors + minor)
