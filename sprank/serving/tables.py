"""A network's tables, in a form that a changed network can share most of."""

from bisect import bisect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import repeat
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from sprank.arrays import Floats, Ints, ranges
from sprank.datasets.network import Network, PlainTable
from sprank.kernels.network.layout import Adjacency


class Rows(NamedTuple):
    """Features that are only appended to. Later versions write past `end`, in the same memory."""

    names: tuple[str, ...]
    values: Floats
    """[feature, row]."""
    end: int

    @classmethod
    def of(cls, table: PlainTable) -> Self:
        return cls(table.names, np.empty((len(table.names), 0)), 0).extended(table.values)

    def extended(self, more: Floats) -> Self:
        values, end = self.values, self.end + more.shape[1]
        if end > values.shape[1]:
            values = np.empty((len(values), 2 * end))
            values[:, : self.end] = self.values[:, : self.end]
        values[:, self.end : end] = more
        return self._replace(values=values, end=end)

    def widened(self, names: tuple[str, ...]) -> Self:
        """`names` may have more slots than these, at its end. They are empty so far."""
        if not (more := len(names) - len(self.names)):
            return self
        return self._replace(names=names, values=np.pad(self.values, [(0, more), (0, 0)]))

    def take(self, rows: Ints) -> PlainTable:
        return PlainTable(self.names, np.array([0, len(rows)]), self.values.take(rows, 1))


@dataclass(eq=False, repr=False)
class Places(Mapping[str, int]):
    """Each id's place in text order. Places shift with a change, but a node's row does not."""

    rows: Ints
    """By place."""
    ids: list[str]
    row_of: dict[str, int]
    later_ids: list[str]
    later_row_of: dict[str, int]
    """These two have the rows that changes have added. Only they are copied."""

    @classmethod
    def of(cls, ids: list[str]) -> Self:
        return cls(np.arange(len(ids)), ids, dict(zip(ids, range(len(ids)), strict=True)), [], {})

    def __post_init__(self) -> None:
        self.of_rows = np.full(len(self.ids) + len(self.later_ids) + 1, -1)
        """-1 for a row that was replaced or removed, and in one more cell at the end."""
        self.of_rows[self.rows] = np.arange(len(self.rows))

    def find(self, ids: list[str]) -> Ints:
        """-1 for an id that is no node."""
        rows = map(self.row_of.get, ids, repeat(-1))
        rows = map(self.later_row_of.get, ids, rows) if self.later_ids else rows
        return self.of_rows[np.fromiter(rows, np.int64, len(ids))]

    def named(self, scored: list[tuple[float, int]]) -> list[tuple[str, float]]:
        """From (score, place) to (id, score)."""
        rows, ids, later, n = self.rows.data, self.ids, self.later_ids, len(self.ids)
        return [(ids[r] if (r := rows[at]) < n else later[r - n], score) for score, at in scored]

    def before(self, id: str) -> int:
        """The place that a new id would take."""
        ids, later, n = self.ids, self.later_ids, len(self.ids)
        return bisect(self.rows.data, id, key=lambda r: ids[r] if r < n else later[r - n])

    def extended(self, ids: list[str], rows: Ints) -> Self:
        """With one more row for each id, and all `rows` by place."""
        end = len(self.ids) + len(self.later_ids)
        row_of = self.later_row_of | dict(zip(ids, range(end, end + len(ids)), strict=True))
        return replace(self, rows=rows, later_ids=self.later_ids + ids, later_row_of=row_of)

    def __getitem__(self, id: str) -> int:
        if (place := self.of_rows.item(self.later_row_of.get(id, self.row_of.get(id, -1)))) < 0:
            raise KeyError(id)
        return int(place)

    def __iter__(self) -> Iterator[str]:
        return map((self.ids + self.later_ids).__getitem__, self.rows.data)

    def __len__(self) -> int:
        return len(self.rows)


class Tables(NamedTuple):
    """The adjacency is that of a new `Network`, since its order decides the last bits of a sum."""

    places: Places
    adjacency: Adjacency
    nodes: Rows
    edges: Rows
    firsts: Ints
    """By node: the row of its first edge, which the others follow."""

    @classmethod
    def of(cls, network: Network) -> Self:
        places, adjacency = Places.of(network.nodes.to_pylist()), network.adjacency
        features = Rows.of(network.node_features), Rows.of(network.edge_features)
        return cls(places, adjacency, *features, adjacency.starts[:-1])

    def network(self) -> Network:
        ids, nodes = pa.array(list(self.places), pa.string()), self.nodes.take(self.places.rows)
        return Network(ids, self.adjacency, nodes, self.edges_from(slice(None)))

    def edges_from(self, nodes: Ints | slice) -> PlainTable:
        starts = self.adjacency.starts
        return self.edges.take(ranges(self.firsts[nodes], starts[1:][nodes] - starts[:-1][nodes]))

    def compacted(self) -> Self:
        """Without the rows that are no longer used, once enough changes have paid for that."""
        own, (starts, targets, _), size = self, self.adjacency, len(self.places)
        if self.edges.end > 1.5 * len(targets):
            own = own._replace(edges=Rows.of(self.edges_from(slice(None))), firsts=starts[:-1])
        if max(len(self.places.later_ids), self.nodes.end - size) > size / 8:
            nodes = Rows.of(self.nodes.take(self.places.rows))
            own = own._replace(places=Places.of(list(self.places)), nodes=nodes)
        return own
