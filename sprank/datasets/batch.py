"""What every batch of queries offers, and the batch of queries with graphs of their own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sprank.arrays import (
    Flags,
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
from sprank.kernels.layout import (
    EDGE_TILES,
    EDGES,
    NODE_TILES,
    NODES,
    PLANNED,
    SEEDS,
    Tiles,
    Topology,
)
from sprank.kernels.simd.tiles import TILE
from sprank.model.blocks import SIDES, Side
from sprank.options import Unjudged

Order = Callable[[Floats, NDArray[Any], Ints], Ints]
"""From some rows' values, their text order and their queries' starts, to the rows best first."""
SEED_FLAG = "seed"
"""As the name of a feature: 1 on the seeds."""


@dataclass(frozen=True)
class FeatureTable(ABC):
    """The unscaled features of some nodes, seeds or edges. A missing value is NaN."""

    names: tuple[str, ...]
    starts: Ints
    """Where each query's rows begin. A table that all queries share is one group."""

    @abstractmethod
    def columns(self, names: Iterable[str]) -> Iterator[Floats]:
        """A copy of each of these features. Names match whatever their case."""


@dataclass(frozen=True)
class TiledTable(FeatureTable):
    tiles: Tiles

    @classmethod
    def blank(cls, names: tuple[str, ...], starts: Ints, dtype: Any) -> Self:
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


class QueryGraph(NamedTuple):
    """One query's graph as plain arrays. A node is known by its place in `batch.nodes`."""

    batch: "Batch"
    """This query alone, with every node as a candidate."""
    candidate: Flags
    seeds: Ints
    source: Ints
    target: Ints
    tables: list[tuple[Side, FeatureTable, Ints | slice]]
    """Each with the nodes or edges that its rows are of."""
    title: str
    """What a message calls it."""
    in_network: bool
    lists_zeros: bool
    """Whether a ranking also lists the candidates that score 0."""


@dataclass(frozen=True)
class Batch(ABC):
    """Queries in order of their ids. Nothing here depends on the order of the rows read.

    In the methods, `queries` are places in the batch, and `rows` are places in `nodes`.
    """

    numbers: Ints
    """Each query's place among all the queries of the data set."""
    queries: pa.Array
    nodes: pa.Array
    """The ids."""
    judged: Judged
    """Its `nodes` count from their query's `first_rows`."""
    kinds: pa.Array | None = field(default=None, kw_only=True)
    """By query, with null where it has none. None if no query has one."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """Without what all batches share."""

    @abstractmethod
    def only(self, queries: Ints) -> Self:
        """A copy with these queries, which keep their numbers."""

    @abstractmethod
    def graph_of(self, query: int) -> QueryGraph: ...

    @abstractmethod
    def features(self, side: Side) -> FeatureTable:
        """Those that differ by query."""

    @abstractmethod
    def first_rows(self) -> Ints:
        """By query, where the nodes of its graph begin."""

    @abstractmethod
    def text_order_of(self, rows: Ints) -> NDArray[Any]:
        """Rises with a node's id as text, which breaks ties."""

    @abstractmethod
    def unjudged_candidates(self) -> Ints:
        """By query, how many there are."""

    @abstractmethod
    def max_in_degrees(self) -> Ints:
        """By query, the most in-edges of a node: the paper's s_q."""

    @abstractmethod
    def candidate_seeds(self) -> tuple[Ints, Ints]:
        """The queries and the rows of the seeds that can be ranked."""

    @abstractmethod
    def node_values(self, queries: Ints, rows: Ints) -> Floats:
        """[row, (the seed flag, then the node features by name)], with NaN where it has none."""

    @abstractmethod
    def grades_ranked_by(
        self, feature: str, order: Order, judged_only: bool
    ) -> tuple[Floats, Ints, Ints | None]:
        """Each query's grades in the order of a node feature, and where each query's begin.

        If rows of grade 0 are left out, the ranks of the others come third.
        """

    def kinds_of(self, queries: Ints) -> pa.Array | None:
        return None if self.kinds is None else self.kinds.take(queries)

    def judged_rows(self) -> Ints:
        return self.first_rows()[groups_of(self.judged.starts)] + self.judged.nodes

    def pairs(self, unjudged: Unjudged) -> Floats:
        """r_q: each query's pairs of candidates with different grades."""
        return self.judged.pairs(self.unjudged_candidates() if unjudged == "zero" else 0)

    def grades_of(self, queries: Ints, rows: Ints) -> Floats:
        """0 for an unjudged node."""
        judged, size = self.judged, len(self.nodes)
        labels, starts = rows_in(judged.starts, asked := np.unique(queries))
        keys = (asked * size + self.first_rows()[asked])[groups_of(starts)] + judged.nodes[labels]
        found = pc.index_in(pa.array(queries * size + rows), pa.array(keys)).fill_null(-1)
        return np.append(judged.grades[labels], 0.0)[found.to_numpy()]

    def with_judged(self, starts: Ints, rows: Ints) -> Self:
        """With these nodes as the judged ones, all of grade 0."""
        nodes = (rows - self.first_rows()[groups_of(starts)]).astype(np.uint32)
        judged = replace(self.judged, starts=starts, nodes=nodes, grades=np.zeros(len(rows)))
        return replace(self, judged=judged)


Shard = list[Any]
"""What one worker holds: batches, each small enough to build without much spare memory."""


@dataclass(frozen=True)
class Graphs(Batch):
    """A query's nodes are its seeds, others with out-edges, and the rest, each in text order."""

    text_order: NDArray[np.int32]
    topology: Topology
    node_features: TiledTable
    edge_features: TiledTable
    candidate: Flags
    """By node. `judged` has only candidates."""
    dropped: Ints
    """[query, (candidates that are no node, labels of nodes that are no candidates)]."""

    @property
    def starts(self) -> Ints:
        """Where each query's nodes begin."""
        return np.ascontiguousarray(self.topology.starts[:, NODES])

    @property
    def nbytes(self) -> int:
        tiles = self.node_features.tiles, self.edge_features.tiles
        held: list[Any] = [*self.topology, *vars(self.judged).values(), *tiles]
        return sum(array.nbytes for array in (*held, self.nodes, self.text_order, self.candidate))

    def only(self, queries: Ints) -> Self:
        old, counts, *sections = self.topology
        rows, starts = zip(*(rows_in(column, queries) for column in old.T), strict=True)
        kept = (own[rows[s]] for own, s in zip(sections, (EDGES, *PLANNED), strict=True))
        node, edge = self.node_features, self.edge_features
        return type(self)(
            self.numbers[queries],
            self.queries.take(queries),
            self.nodes.take(rows[NODES]),
            self.judged.only(queries),
            self.text_order[rows[NODES]],
            Topology(np.column_stack(starts), counts[queries], *kept),
            TiledTable(node.names, starts[NODES], node.tiles[rows[NODE_TILES]]),
            TiledTable(edge.names, starts[EDGES], edge.tiles[rows[EDGE_TILES]]),
            self.candidate[rows[NODES]],
            self.dropped[queries],
            kinds=self.kinds_of(queries),
        )

    def graph_of(self, query: int) -> QueryGraph:
        own = self.only(np.array([query]))
        source, target = own.edge_ends()
        return QueryGraph(
            replace(own, candidate=np.ones_like(own.candidate)),
            own.candidate,
            np.flatnonzero(own.is_seed()),
            source,
            target,
            [(side, own.features(side), slice(None)) for side in SIDES],
            title=f"The query {own.queries[0].as_py()!r}",
            in_network=False,
            lists_zeros=True,
        )

    def features(self, side: Side) -> TiledTable:
        return self.node_features if side == "node" else self.edge_features

    def first_rows(self) -> Ints:
        return self.starts[:-1]

    def text_order_of(self, rows: Ints) -> NDArray[Any]:
        return self.text_order[rows]

    def unjudged_candidates(self) -> Ints:
        return np.diff(self.candidate_rows()[1]) - np.diff(self.judged.starts)

    def max_in_degrees(self) -> Ints:
        degrees = np.bincount(self.edge_ends()[1], minlength=len(self.nodes))
        return np.asarray(reduce_groups(np.maximum, degrees, self.starts, 0))

    def candidate_seeds(self) -> tuple[Ints, Ints]:
        rows = np.flatnonzero(self.is_seed() & self.candidate)
        return groups_of(self.starts)[rows], rows

    def node_values(self, queries: Ints, rows: Ints) -> Floats:
        columns = self.node_features.columns(self.node_features.names)
        return np.column_stack([self.is_seed()[rows], *(values[rows] for values in columns)])

    def grades_ranked_by(
        self, feature: str, order: Order, judged_only: bool
    ) -> tuple[Floats, Ints, None]:
        if feature == SEED_FLAG:
            values = self.is_seed().astype(np.float64)
        else:
            values = next(self.node_features.columns([feature]))
        rows, starts = self.rows_of(np.arange(len(self.queries)), judged_only)
        ordered = rows[order(values[rows], self.text_order[rows], starts)]
        return self.node_grades()[ordered], starts, None

    def is_seed(self) -> Flags:
        """By node."""
        ends = self.first_rows() + self.topology.counts[:, SEEDS]
        return np.arange(len(self.nodes)) < ends[groups_of(self.starts)]

    def node_grades(self) -> Floats:
        """By node, with 0 for an unjudged one."""
        grades = np.zeros(len(self.nodes))
        grades[self.judged_rows()] = self.judged.grades
        return grades

    def candidate_rows(self) -> tuple[Ints, Ints]:
        """With where each query's begin."""
        return self.rows_of(np.arange(len(self.queries)), judged_only=False)

    def rows_of(self, queries: Ints, judged_only: bool) -> tuple[Ints, Ints]:
        """The rows of these queries' candidates, and where each query of the batch begins there."""
        every = self.judged.starts if judged_only else self.starts
        counts = np.zeros(len(self.queries), np.int64)
        counts[queries] = np.diff(every)[queries]
        rows, starts = ranges(every[:-1], counts), starts_of(counts)
        if judged_only:
            return self.judged_rows()[rows], starts
        kept = np.flatnonzero(self.candidate[rows])
        return rows[kept], kept.searchsorted(starts)

    def edge_ends(self) -> Ints:
        """[(source, target), edge], as rows."""
        return (self.starts[groups_of(self.edge_features.starts), None] + self.topology.edges).T
