"""An edge list's rows merged into distinct pairs, and the features of the pairs and nodes."""

from functools import cached_property

import numpy as np
import pyarrow as pa

from sprank import progress
from sprank.arrays import starts_of, streak_ends
from sprank.shapes.edge_list import EdgeList
from sprank.shapes.ids import Ids, pair_keys

JUST_NOW = 0.01
"""Added to an age before its logarithm: the latest hundredth of the rows are about as recent."""
LATELY = 0.1
"""The age at which a row counts 1/e towards a node's recent activity."""
LEAST_OVERLAP = 0.001
"""Added to an overlap before its logarithm."""
ROUNDING = 1e-11
"""Less is no difference. Scaling would blow it up, in a feature that is constant but for it."""


class Pairs:
    """The distinct pairs, sorted. Every feature comes from these rows alone."""

    def __init__(self, rows: EdgeList) -> None:
        self.rows = rows
        keys = pair_keys(rows.source, rows.target, len(rows.ids))
        self._keys, self.of_row = np.unique(keys, return_inverse=True)
        self.source, self.target = (e.astype(np.int32) for e in divmod(self._keys, len(rows.ids)))

    def __len__(self) -> int:
        return len(self._keys)

    @cached_property
    def degrees(self) -> np.ndarray:
        return self._by_node(np.concatenate([self.source, self.target]))

    @cached_property
    def is_node(self) -> np.ndarray:
        """For every id, whether it has a pair or is in the catalogue."""
        is_node = self.degrees > 0
        if self.rows.catalog is not None:
            is_node[self.rows.catalog] = True
        return is_node

    def mutual(self) -> np.ndarray:
        """Whether each pair also occurs the other way round."""
        return self._opposites != np.arange(len(self))

    def links(self) -> np.ndarray:
        """A number from 0 for each pair, which it shares only with its opposite."""
        lesser = np.minimum(np.arange(len(self)), self._opposites)
        return np.unique(lesser, return_inverse=True)[1]

    @cached_property
    def _opposites(self) -> np.ndarray:
        """For each pair, the one that leads the other way; or itself, if there is none."""
        if not self.rows.directed:
            return np.arange(len(self))
        reverse = pair_keys(self.target, self.source, len(self.rows.ids))
        at = np.minimum(np.searchsorted(self._keys, reverse), len(self) - 1)
        return np.where(self._keys[at] == reverse, at, np.arange(len(self)))

    @cached_property
    def overlap(self) -> np.ndarray:
        with progress.task("Computing the overlaps"):
            return log_overlaps(self.source, self.target, self.degrees)

    def mean_overlaps(self) -> dict[str, np.ndarray]:
        """For every id: the mean over its pairs, less the mean of that among its kind."""
        features = {}
        for kind, side in ("user", self.source), ("item", self.target):
            counts = self._by_node(side)
            means = self._by_node(side, self.overlap) / np.maximum(counts, 1)
            centred = np.where(counts, means - means[counts > 0].mean(), 0)
            features[f"log_{kind}_overlap"] = np.where(abs(centred) > ROUNDING, centred, 0)
        return features

    def minimum(self, values: np.ndarray) -> np.ndarray:
        return _minimum(self.of_row, values, len(self))

    def features(self) -> dict[str, np.ndarray]:
        features = {"log_pair_count": np.log(np.bincount(self.of_row))}
        if self.ages is not None:
            features["log_pair_idle"] = np.log(JUST_NOW + self.minimum(self.ages))
        return features

    def history_features(self) -> dict[str, np.ndarray]:
        """Where each pair stands among its user's."""
        ends = streak_ends(self.source)
        features = {"log_history": np.log(np.bincount(self.source)[self.source])}
        if self.ages is not None:
            ages = self.minimum(self.ages)
            order = np.lexsort((-ages, self.source))
            later = np.empty(len(self))
            later[order] = ends - streak_ends(self.source, ages[order])
            features["log_items_back"] = np.log1p(later)
        return features

    def values(self) -> dict[str, pa.Array]:
        """The file's own columns, with null where none of a pair's rows has a value."""
        return {
            name: self._latest(cells) if isinstance(cells, Ids) else self._mean(cells)
            for name, cells in self.rows.values.items()
        }

    def node_features(self) -> dict[str, np.ndarray]:
        """For every id. One without a pair is the newest, and the longest idle."""
        rows, ends = self.rows, np.concatenate([self.rows.source, self.rows.target])
        if not rows.directed:
            features = {"degree": np.log(np.maximum(self.degrees, 1))}
        else:
            sides = {"out_degree": self.source, "in_degree": self.target}
            features = {name: np.log1p(self._by_node(side)) for name, side in sides.items()}
        features["count"] = np.log(np.maximum(self._by_node(ends), 1))
        if self.ages is not None:
            ages = np.tile(self.ages, 2)
            features["idle"] = np.log(JUST_NOW + _minimum(ends, ages, len(rows.ids)))
            features["age"] = np.log(JUST_NOW - _minimum(ends, -ages, len(rows.ids)))
            features["recent"] = np.log1p(self._by_node(ends, np.exp(-ages / LATELY)))
        is_user = np.arange(len(rows.ids)) < rows.users
        kinds = {"user_": is_user, "item_": ~is_user} if rows.users else {"": ~is_user}
        return {
            f"log_{kind}{name}": np.where(of_kind, values, 0)
            for kind, of_kind in kinds.items()
            for name, values in features.items()
        }

    @cached_property
    def ages(self) -> np.ndarray | None:
        return None if self.rows.time is None else row_ages(self.rows.time)

    def _by_node(self, nodes: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(nodes, weights, len(self.rows.ids))

    def _mean(self, cells: np.ndarray) -> pa.Array:
        given = ~np.isnan(cells)
        counts = np.bincount(self.of_row, given)
        means = np.bincount(self.of_row, np.where(given, cells, 0)) / np.maximum(counts, 1)
        return pa.array(means, mask=counts == 0)

    def _latest(self, cells: Ids) -> pa.Array:
        """The category of each pair's latest row that has one; of several, the last by name."""
        time = np.zeros_like(cells.codes) if self.rows.time is None else self.rows.time
        order = np.lexsort((cells.codes, time, cells.codes >= 0, self.of_row))
        return cells[order[np.cumsum(np.bincount(self.of_row)) - 1]].decoded()


def row_ages(time: np.ndarray, others: int = 0, others_by_then: np.ndarray | int = 0) -> np.ndarray:
    """The share of the rows that are later than each row, among these and some others.

    It has no unit and skips lulls, so it means the same in a graph that ends earlier.
    """
    _, moment, counts = np.unique(time, return_inverse=True, return_counts=True)
    return 1 - (np.cumsum(counts)[moment] + others_by_then) / (len(time) + others)


def log_overlaps(user: np.ndarray, item: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """For each pair, how much the user's other items share the item's other users."""
    from sprank.kernels.overlap import overlaps  # a slow import

    by_degree = np.argsort(degrees, kind="stable")
    start = np.argsort(by_degree)[np.concatenate([user, item])]
    end = np.roll(start, len(user))
    order = np.argsort(start * len(degrees) + end)
    starts = starts_of(np.bincount(start, minlength=len(degrees)))
    shares, found = 1 / np.maximum(degrees[by_degree], 1), np.zeros(len(order))
    overlaps(starts, end[order], shares, np.zeros(len(degrees)), found)
    return np.log(LEAST_OVERLAP + np.bincount(order % len(user), found))


def _minimum(groups: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    minimum = np.full(size, values.max())
    np.minimum.at(minimum, groups, values)
    return minimum
