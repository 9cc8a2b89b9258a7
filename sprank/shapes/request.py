"""One user's seeds and their features, from that user's own rows and a known log."""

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
        self._numbers = [name for name, v in log.values.items() if isinstance(v, np.ndarray)]
        self._users_of = self._index(pairs.target, pairs.source)
        self._rows_of = self._index(log.source, np.arange(len(log.source)))
        self._times = None if log.time is None else np.sort(log.time)

    def rows_of(self, user: int) -> EdgeList:
        """None of the log's rows for the user -1, who is new."""
        starts, rows = self._rows_of
        return self._log[rows[starts[user] : starts[user + 1]] if user >= 0 else rows[:0]]

    def seeds(self, user: int, rows: EdgeList) -> tuple[Ints, dict[str, pa.Array]]:
        """The items and features that `build` would give, had the user these rows and no others.

        `rows` is numbered as the log, and has at least one row. Its sources are not read.
        """
        numbers = {name: rows.values[name] for name in self._numbers}
        pairs = Pairs(replace(rows, source=np.zeros_like(rows.target), values=numbers))
        # Only these two inputs of the features depend on the rest of the log.
        if self._times is not None and rows.time is not None:
            old = np.sort(np.asarray(self.rows_of(user).time))
            by_then = self._times.searchsorted(rows.time, "right")
            by_then -= old.searchsorted(rows.time, "right")
            pairs.ages = row_ages(rows.time, len(self._times) - len(old), by_then)
        items = pairs.target.astype(np.int64)
        pairs.overlap = self._overlap(user, items)
        return items, seed_columns(pairs, pair_columns(pairs, self._names))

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
