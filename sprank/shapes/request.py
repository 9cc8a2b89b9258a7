"""One query's seeds with their features, from its own interactions or links and a known log."""

from bisect import bisect_left
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import groups_of, rows_in, starts_of
from sprank.errors import InputError
from sprank.shapes.edge_list import EdgeList
from sprank.shapes.networks import column_names, pair_columns, seed_table
from sprank.shapes.pairs import Pairs, log_overlaps, row_ages


class RequestSeeds:
    """Indexes a log once. A request then costs what its nodes touch, and changes nothing."""

    def __init__(self, log: EdgeList) -> None:
        self._log, self._ids, self._names = log, log.ids.to_pylist(), column_names(log)
        self._numbers = {name: v for name, v in log.values.items() if isinstance(v, np.ndarray)}
        self._empty = {self._names[name] for name, v in self._numbers.items() if np.isnan(v).all()}
        if log.users:
            pairs = Pairs(log)
            self._degrees, self._users_of = pairs.degrees, self._index(pairs.target, pairs.source)
        if log.time is not None:
            order = np.argsort(log.time)
            owners = np.column_stack([log.source, log.target] if log.undirected else [log.source])
            self._times = log.time[order]
            self._times_of = self._index(owners[order].ravel(), self._times.repeat(owners.shape[1]))

    def seeds(self, query: str, rows: EdgeList) -> pa.Table:
        """The query's rows of `all/seeds`, were the log built with `rows` in place of its own.

        Its own rows are those that start at it, or with undirected links have it at either end.
        The query and the other ends may be new, and a column of numbers that `rows` lacks is empty.
        """
        log, ids = self._log, rows.ids.to_pylist()
        is_query = np.array([name == query for name in ids])
        if not (is_query[rows.source] | (is_query[rows.target] & log.undirected)).all():
            raise InputError(f"A request for {query!r} has rows that are not its own.")
        if rows.undirected != log.undirected or (rows.time is None) != (log.time is None):
            raise InputError("A request needs times, and a direction, exactly if the log has them.")
        missing = np.full(len(rows.source), np.nan)
        pairs = Pairs(replace(rows, values={n: rows.values.get(n, missing) for n in self._numbers}))
        node = self._number(query, 0, log.users or len(self._ids))
        # Only these two inputs of the features depend on the rest of the log.
        if rows.time is not None:
            starts, times = self._times_of
            old = times[starts[node] : starts[node + 1]]
            by_then = self._times.searchsorted(rows.time, "right")
            by_then -= old.searchsorted(rows.time, "right")
            pairs.ages = row_ages(rows.time, len(self._times) - len(old), by_then)
        if log.users:
            pairs.overlap = self._overlap(query, node, ids[1:])
        columns = pair_columns(pairs, self._names)
        for name in (name for name, cells in columns.items() if pa.types.is_null(cells.type)):
            columns[name] = pa.array([0 if name in self._empty else None] * len(pairs), "float32")
        seeds = seed_table(pairs, columns)
        return seeds.filter(pc.equal(seeds["query"], query))

    def _overlap(self, query: str, node: int, items: list[str]) -> np.ndarray:
        """Every path that counts lies among these items and their users, so the rest is left out.

        Nodes keep their order and their degrees, which gives the sums the bits of the build's.
        """
        numbers = [self._number(item, self._log.users, len(self._ids)) for item in items]
        at, starts = rows_in(self._users_of[0], np.array(numbers))
        users = self._users_of[1][at]
        others, user = np.unique(users[users != node], return_inverse=True)
        place = others.searchsorted(bisect_left(self._ids, query, hi=self._log.users))
        user = np.concatenate([np.full(len(items), place), user + (user >= place)])
        item = np.concatenate([np.arange(len(items)), groups_of(starts)[users != node]])
        of_users = np.insert(self._degrees[others], place, len(items))
        degrees = np.concatenate([of_users, np.bincount(item)])
        return log_overlaps(user, item + len(of_users), degrees)[: len(items)]

    def _number(self, name: str, first: int, last: int) -> int:
        """Its place in that range of the ids. One that is not there gets a node without rows."""
        at = bisect_left(self._ids, name, first, last)
        return at if at < last and self._ids[at] == name else len(self._ids)

    def _index(self, nodes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values by node, in CSR form."""
        starts = starts_of(np.bincount(nodes, minlength=len(self._ids) + 1))
        return starts, values[np.argsort(nodes, kind="stable")]
