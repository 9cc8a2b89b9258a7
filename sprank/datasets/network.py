"""A network: one graph for all queries, and a batch of the queries that walk on it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags, Floats, Indices, Ints, groups_of, reduce_groups, rows_in
from sprank.datasets.batch import Graphs, Judged, Unjudged
from sprank.kernels.network.layout import Wiring


@dataclass(frozen=True)
class PlainTable:
    """Unscaled features as [feature, row]. A missing value is NaN."""

    names: tuple[str, ...]
    starts: Ints
    """Where each query's rows begin. The graph's own tables are one group."""
    values: Floats

    @classmethod
    def of(cls, features: pa.Table, rows: Ints, starts: Ints | None = None) -> Self:
        values = np.empty((features.num_columns, len(rows)))
        for own, column in zip(values, features.columns, strict=True):
            own[:] = column.to_numpy()[rows]
        starts = np.array([0, len(rows)]) if starts is None else starts
        return cls(tuple(features.column_names), starts, values)

    def columns(self, names: Iterable[str]) -> Iterator[Floats]:
        folded = [name.casefold() for name in self.names]
        return (self.values[folded.index(name.casefold())].copy() for name in names)


@dataclass(frozen=True)
class Network:
    """Nothing here depends on the order of the rows read. A machine's workers share one copy."""

    nodes: pa.Array
    """The ids, in order as text. Elsewhere a node is known by its place here."""
    wiring: Wiring
    node_features: PlainTable
    edge_features: PlainTable

    @property
    def size(self) -> int:
        return len(self.nodes) + len(self.wiring.targets)

    @property
    def nbytes(self) -> int:
        arrays = self.nodes, *self.wiring, self.node_features.values, self.edge_features.values
        return sum(array.nbytes for array in arrays)

    def features(self, side: str) -> PlainTable:
        return self.node_features if side == "node" else self.edge_features

    def places(self, ids: pa.ChunkedArray) -> Ints:
        """-1 for an id that is no node."""
        return np.asarray(pc.index_in(ids, self.nodes).fill_null(-1), np.int64)


@dataclass(frozen=True)
class NetworkQueries:
    """Queries in order of their ids, with their seeds and labels."""

    numbers: Ints
    """Each query's place among all the queries of the data set."""
    queries: pa.Array
    network: Network
    seeds: Indices
    seed_is_candidate: Flags
    seed_features: PlainTable
    judged: Judged
    """Without the nodes that are no candidates. A query without seeds has no `nodes` here."""
    dropped: Ints
    """[query, (seeds that are no node, labels of nodes that are no candidates)]."""

    @property
    def nodes(self) -> pa.Array:
        return self.network.nodes

    @property
    def seed_starts(self) -> Ints:
        return self.seed_features.starts

    @property
    def nbytes(self) -> int:
        """Without the network."""
        own = self.seeds, self.seed_is_candidate, self.seed_features.values
        return sum(array.nbytes for array in (*own, *vars(self.judged).values()))

    def features(self, side: str) -> PlainTable:
        """Those that differ by query."""
        return (
            self.seed_features if side == "node" else PlainTable((), self.seed_starts, np.empty(0))
        )

    def grades_of(self, queries: Ints, nodes: Ints) -> Floats:
        """0 for an unjudged node."""
        judged, size = self.judged, len(self.nodes)
        rows, starts = rows_in(judged.starts, asked := np.unique(queries))
        keys = asked[groups_of(starts)] * size + judged.nodes[rows]
        found = pc.index_in(pa.array(queries * size + nodes), pa.array(keys)).fill_null(-1)
        return np.append(judged.grades[rows], 0.0)[found.to_numpy()]

    def judged_rows(self) -> Ints:
        """Each judged node's place in `nodes`."""
        return self.judged.nodes.astype(np.int64)

    def unjudged_candidates(self) -> Ints:
        candidate = self.network.wiring.candidate
        barred = groups_of(self.seed_starts)[candidate[self.seeds] & ~self.seed_is_candidate]
        barred = np.bincount(barred, minlength=len(self.queries))
        return candidate.sum() - barred - np.diff(self.judged.starts)

    def pairs(self, unjudged: Unjudged) -> Floats:
        """r_q: each query's pairs of candidates with different grades."""
        return self.judged.pairs(self.unjudged_candidates() if unjudged == "zero" else 0)

    def seed_edges(self) -> Ints:
        """By query, its seeds' out-edges: a short walk's cost rises with their number."""
        starts, seeds = self.network.wiring.starts, self.seeds
        return np.asarray(
            reduce_groups(np.add, starts[1:][seeds] - starts[seeds], self.seed_starts, 0)
        )

    def only(self, queries: Ints) -> "NetworkQueries":
        """A copy with these queries of the batch, which keep their numbers."""
        (rows, starts), own = rows_in(self.seed_starts, queries), self.seed_features
        return NetworkQueries(
            self.numbers[queries],
            self.queries.take(queries),
            self.network,
            self.seeds[rows],
            self.seed_is_candidate[rows],
            PlainTable(own.names, starts, own.values.take(rows, axis=1)),
            self.judged.only(queries),
            self.dropped[queries],
        )


@dataclass(frozen=True)
class Turn:
    """One worker's part in a network. It can walk any query, and has its own by taking turns."""

    number: int
    count: int
    whole: NetworkQueries

    def own(self) -> "Shard":
        queries = np.arange(self.number, len(self.whole.queries), self.count)
        return [self.whole.only(queries) if self.count > 1 else self.whole]

    def share(self, costs: Ints) -> Flags:
        """Of queries with these costs, which are dealt back and forth from the dearest down."""
        lap, place = np.divmod(np.argsort(np.argsort(-costs, kind="stable")), self.count)
        return np.asarray(np.where(lap % 2, self.count - 1 - place, place) == self.number)


Batch = Graphs | NetworkQueries
Shard = list[Any]
"""What one worker holds: batches, each small enough to build without much spare memory."""
