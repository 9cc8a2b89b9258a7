"""A batch of queries' graphs, ready for the kernels."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sprank.arrays import (
    Floats,
    Indices,
    Ints,
    groups_of,
    ranges,
    reduce_groups,
    rows_in,
    starts_of,
    streak_ends,
)
from sprank.kernels.layout import EDGE_TILES, EDGES, NODE_TILES, NODES, PLANNED, Tiles, Topology
from sprank.kernels.simd.tiles import TILE

Unjudged = Literal["skip", "zero"]
"""Whether a node without a label is left out, or has grade 0."""


@dataclass(frozen=True)
class FeatureTable:
    """The unscaled features of the nodes, or of the edges. A missing value is NaN."""

    names: tuple[str, ...]
    starts: Ints
    """Where each query's rows begin."""
    tiles: Tiles

    @classmethod
    def blank(cls, names: tuple[str, ...], starts: Ints, dtype: Any) -> "FeatureTable":
        count = (-(-np.diff(starts) // TILE)).sum()
        return cls(names, starts, np.zeros((count, len(names), TILE), dtype))

    def cells(self) -> Ints:
        """Where each row's first feature stands in the flattened tiles."""
        sizes = np.diff(self.starts)
        padded = -(-sizes // TILE) * TILE
        tile, row = np.divmod(ranges(np.cumsum(padded) - padded, sizes), TILE)
        return tile * (len(self.names) * TILE) + row

    def flat(self, feature: int) -> NDArray[Any]:
        """A view in which `cells()` are this feature's values."""
        return self.tiles.reshape(-1)[feature * TILE :]

    def columns(self, names: Iterable[str]) -> Iterator[Floats]:
        cells, folded = self.cells(), [name.casefold() for name in self.names]
        return (self.flat(folded.index(n.casefold()))[cells].astype(np.float64) for n in names)


@dataclass(frozen=True)
class Judged:
    """The labels, each query's from the best grade down."""

    starts: Ints
    nodes: Indices
    grades: Floats
    """These three leave out judged nodes that are not in their query's graph."""
    every_start: Ints
    every_grade: Floats

    def pairs(self, zeros: Ints | int) -> Floats:
        """Each query's pairs with different grades, if it has so many more nodes of grade 0."""
        query = groups_of(self.starts)
        lower = self.starts[query + 1] - streak_ends(query, self.grades)
        graded = reduce_groups(np.add, (self.grades != 0) * 1.0, self.starts, 0.0)
        return reduce_groups(np.add, lower, self.starts, 0.0) + graded * zeros

    def only(self, queries: Ints) -> "Judged":
        (own, starts), (every, every_start) = (
            rows_in(groups, queries) for groups in (self.starts, self.every_start)
        )
        return Judged(
            starts, self.nodes[own], self.grades[own], every_start, self.every_grade[every]
        )


@dataclass(frozen=True)
class Graphs:
    """Queries in order of their ids. Nothing here depends on the order of the rows read."""

    numbers: Ints
    """Each query's place among all the queries of the data set."""
    queries: pa.Array
    nodes: pa.Array
    """The ids: seeds, then other nodes with out-edges, then the rest, each in text order."""
    text_order: NDArray[np.int32]
    """Rises with a node's id as text, which breaks ties."""
    topology: Topology
    node_features: FeatureTable
    edge_features: FeatureTable
    judged: Judged

    @property
    def starts(self) -> Ints:
        """Where each query's nodes begin."""
        return np.ascontiguousarray(self.topology.starts[:, NODES])

    @property
    def nbytes(self) -> int:
        tiles = self.node_features.tiles, self.edge_features.tiles
        arrays: list[Any] = [*self.topology, *vars(self.judged).values(), *tiles]
        return sum(array.nbytes for array in (*arrays, self.nodes, self.text_order))

    def pairs(self, unjudged: Unjudged) -> Floats:
        """r_q: each query's pairs of nodes with different grades."""
        zeros = np.diff(self.starts) - np.diff(self.judged.starts)
        return self.judged.pairs(zeros if unjudged == "zero" else 0)

    def judged_rows(self) -> Ints:
        """Each judged node's place among all the nodes of the batch."""
        return self.starts[groups_of(self.judged.starts)] + self.judged.nodes

    def rows_of(self, queries: Ints, judged_only: bool) -> tuple[Ints, Ints]:
        """The places of these queries' nodes, and where each query of the batch begins there."""
        every = self.judged.starts if judged_only else self.starts
        counts = np.zeros(len(self.queries), np.int64)
        counts[queries] = np.diff(every)[queries]
        rows = ranges(every[:-1], counts)
        return self.judged_rows()[rows] if judged_only else rows, starts_of(counts)

    def edge_ends(self) -> Ints:
        """[(source, target), edge], as places among all the nodes of the batch."""
        return (self.starts[groups_of(self.edge_features.starts), None] + self.topology.edges).T

    def features(self, side: str) -> FeatureTable:
        return self.node_features if side == "node" else self.edge_features

    def only(self, queries: Ints) -> "Graphs":
        """A copy with these queries of the batch, which keep their numbers."""
        old, counts, *arrays = self.topology
        rows, columns = zip(*(rows_in(column, queries) for column in old.T), strict=True)
        sections = (array[rows[s]] for array, s in zip(arrays, (EDGES, *PLANNED), strict=True))
        tables = (self.node_features, NODES, NODE_TILES), (self.edge_features, EDGES, EDGE_TILES)
        node, edge = (FeatureTable(t.names, columns[s], t.tiles[rows[at]]) for t, s, at in tables)
        return Graphs(
            self.numbers[queries],
            self.queries.take(queries),
            self.nodes.take(rows[NODES]),
            self.text_order[rows[NODES]],
            Topology(np.column_stack(columns), counts[queries], *sections),
            node,
            edge,
            self.judged.only(queries),
        )
