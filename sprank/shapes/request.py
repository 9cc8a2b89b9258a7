"""One user's seeds and their features, from a known log and the items just added."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from sprank.arrays import Ints, groups_of, rows_in, starts_of
from sprank.shapes.edge_list import EdgeList
from sprank.shapes.network_tables import column_names, pair_columns, seed_columns
from sprank.shapes.pairs import Pairs, log_overlaps, row_ages


class RequestSeeds:
    """Indexes a log of interactions once. A request costs what it touches, and changes nothing."""

    def __init__(self, pairs: Pairs) -> None:
        self._log, self._degrees = pairs.rows, pairs.degrees
        self._names = column_names(log := self._log)
        numbers = ((n, v[~np.isnan(v)]) for n, v in log.values.items() if isinstance(v, np.ndarray))
        self._means = {name: cells.sum() / max(len(cells), 1) for name, cells in numbers}
        self._users_of = self._index(pairs.target, pairs.source)
        self._rows_of = self._index(log.source, np.arange(len(log.source)))
        self._times = None if log.time is None else np.sort(log.time)

    def rows_of(self, user: int) -> EdgeList:
        """None of the log's rows for the user -1, who is new."""
        starts, rows = self._rows_of
        return self._log[rows[starts[user] : starts[user + 1]] if user >= 0 else rows[:0]]

    def seeds(
        self, user: int, basket: Ints, keeps_history: bool = True
    ) -> tuple[Ints, dict[str, pa.Array]]:
        """The items and features that `build` would give, had the user just added these items.

        Users and items are numbered as in the log.
        """
        own = self.rows_of(user)
        rows = self._followed_by(own if keeps_history else self.rows_of(-1), basket)
        pairs = Pairs(rows)
        # Only these two inputs of the features depend on the rest of the log.
        if self._times is not None and rows.time is not None:
            old = np.sort(np.asarray(own.time))
            by_then = self._times.searchsorted(rows.time, "right")
            by_then -= old.searchsorted(rows.time, "right")
            pairs.ages = row_ages(rows.time, len(self._times) - len(old), by_then)
        items = pairs.target.astype(np.int64)
        pairs.overlap = self._overlap(user, items)
        return items, seed_columns(pairs, pair_columns(pairs, self._names))

    def _followed_by(self, own: EdgeList, basket: Ints) -> EdgeList:
        """Its rows are the log's latest. A new pair gets the log's mean of each number."""
        is_old, time = np.isin(basket, own.target), None
        values = {
            name: np.append(np.asarray(own.values[name]), np.where(is_old, np.nan, mean))
            for name, mean in self._means.items()
        }
        if self._times is not None:
            time = np.append(np.asarray(own.time), self._times[-1] + 1 + np.arange(len(basket)))
        target = np.append(own.target, basket)
        return replace(own, source=np.zeros_like(target), target=target, time=time, values=values)

    def _overlap(self, user: int, items: Ints) -> np.ndarray:
        """Every path that counts lies among these items and their users, so the rest is left out.

        Nodes keep their order and their degrees, which gives the sums the bits of the build's.
        """
        at, starts = rows_in(self._users_of[0], items)
        users = self._users_of[1][at]
        others, of_pair = np.unique(users[users != user], return_inverse=True)
        place = others.searchsorted(user)
        of_pair = np.concatenate([np.full(len(items), place), of_pair + (of_pair >= place)])
        item = np.concatenate([np.arange(len(items)), groups_of(starts)[users != user]])
        of_users = np.insert(self._degrees[others], place, len(items))
        degrees = np.concatenate([of_users, np.bincount(item)])
        return log_overlaps(of_pair, item + len(of_users), degrees)[: len(items)]

    def _index(self, nodes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values by node, in CSR form."""
        starts = starts_of(np.bincount(nodes, minlength=len(self._log.ids)))
        return starts, values[np.argsort(nodes, kind="stable")]
