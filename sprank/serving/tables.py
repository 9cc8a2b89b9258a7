"""A network's tables, in a form that a changed network can share most of."""

from bisect import bisect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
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
        return cls(table.names, table.values[:, :0].copy(), 0).extended(table.values)

    def extended(self, more: Floats) -> Self:
        values, end = self.values, self.end + more.shape[1]
        if end > values.shape[1]:
            values = np.empty((len(values), 2 * end))
            values[:, : self.end] = self.values[:, : self.end]
        values[:, self.end : end] = more
        return self._replace(values=values, end=end)

    def take(self, rows: Ints) -> PlainTable:
        return PlainTable(self.names, np.array([0, len(rows)]), self.values.take(rows, 1))


@dataclass(frozen=True, eq=False, repr=False)
class Places(Mapping[str, int]):
    """Each id's place in text order. Places shift with a change, but a node's row does not."""

    rows: Ints
    """By place."""
    ids: list[str]
    row_of: dict[str, int]
    later_ids: list[str]
    later_row_of: dict[str, int]
    """These two have the rows that changes have added. Only they are copied."""

    @cached_property
    def of_rows(self) -> Ints:
        """-1 for a row that was replaced or removed, and in one more cell at the end."""
        places = np.full(len(self.ids) + len(self.later_ids) + 1, -1)
        places[self.rows] = np.arange(len(self.rows))
        return places

    def find(self, ids: list[str]) -> Ints:
        """-1 for an id that is no node."""
        rows = map(self.row_of.get, ids, repeat(-1))
        rows = map(self.later_row_of.get, ids, rows) if self.later_ids else rows
        return self.of_rows[np.fromiter(rows, np.int64, len(ids))]

    def id_of(self, row: int) -> str:
        return self.ids[row] if row < len(self.ids) else self.later_ids[row - len(self.ids)]

    def before(self, id: str) -> int:
        """The place that a new id would take."""
        return bisect(self.rows.data, id, key=self.id_of)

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
        return map(self.id_of, self.rows.data)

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
        ids, adjacency = network.nodes.to_pylist(), network.adjacency
        row_of = dict(zip(ids, range(len(ids)), strict=True))
        features = Rows.of(network.node_features), Rows.of(network.edge_features)
        places = Places(np.arange(len(ids)), ids, row_of, [], {})
        return cls(places, adjacency, *features, adjacency.starts[:-1])

    def network(self) -> Network:
        ids, nodes = pa.array(list(self.places), pa.string()), self.nodes.take(self.places.rows)
        return Network(ids, self.adjacency, nodes, self.edges_from(slice(None)))

    def edges_from(self, nodes: Ints | slice) -> PlainTable:
        starts = self.adjacency.starts
        return self.edges.take(ranges(self.firsts[nodes], starts[1:][nodes] - starts[:-1][nodes]))

    @property
    def needs_compacting(self) -> bool:
        """Whether enough has changed to pay for making them anew."""
        nodes, later = len(self.places), len(self.places.later_ids)
        changed = max(later, self.nodes.end - nodes)
        return changed > nodes / 8 or self.edges.end > 1.5 * len(self.adjacency.targets) + nodes
