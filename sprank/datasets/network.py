"""A network: one graph for all queries, and a batch of the queries that walk on it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags, Floats, Indices, Ints, groups_of, reduce_groups, rows_in, starts_of
from sprank.datasets.batch import SEED_FLAG, Batch, FeatureTable, Order, QueryGraph
from sprank.kernels.network.layout import NO_LIST, Adjacency, CandidateLists
from sprank.model.blocks import SIDES, Side


@dataclass(frozen=True)
class PlainTable(FeatureTable):
    values: Floats
    """[feature, row]."""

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
    adjacency: Adjacency
    node_features: PlainTable
    edge_features: PlainTable

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In a `Ranker` that an earlier release pickled, the adjacency is called `wiring`."""
        vars(self).update({"adjacency" if k == "wiring" else k: v for k, v in state.items()})

    @property
    def nbytes(self) -> int:
        arrays = self.nodes, *self.adjacency, self.node_features.values, self.edge_features.values
        return sum(array.nbytes for array in arrays)

    def features(self, side: Side) -> PlainTable:
        return self.node_features if side == "node" else self.edge_features

    def places(self, ids: pa.ChunkedArray) -> Ints:
        """-1 for an id that is no node."""
        return np.asarray(pc.index_in(ids, self.nodes).fill_null(-1), np.int64)


def ranked_without_floor(seeds: Ints, unknown_seeds: Ints, allows: Flags) -> Flags:
    """By query. An allow list is ranked, at score 0, even if all the seeds were dropped."""
    return (seeds > 0) | (allows & (unknown_seeds > 0))


@dataclass(frozen=True)
class NetworkQueries(Batch):
    """Queries with their seeds and labels. `nodes` are the network's.

    `judged` lacks the nodes that are no candidates, and has no `nodes` for a query that is not
    ranked for want of seeds.
    """

    network: Network
    seeds: Indices
    seed_is_candidate: Flags
    seed_features: PlainTable
    lists: CandidateLists
    """Each list rises, and has no node that the network or the seeds exclude already."""
    dropped: Ints
    """[query, (seeds and candidates that are no node, labels of nodes that are no candidates)]."""

    @property
    def seed_starts(self) -> Ints:
        return self.seed_features.starts

    @property
    def nbytes(self) -> int:
        own = self.seeds, self.seed_is_candidate, self.seed_features.values, *self.lists
        return sum(array.nbytes for array in (*own, *vars(self.judged).values()))

    def only(self, queries: Ints) -> Self:
        (rows, starts), own = rows_in(self.seed_starts, queries), self.seed_features
        listed, list_starts = rows_in(self.lists.starts, queries)
        return type(self)(
            self.numbers[queries],
            self.queries.take(queries),
            self.nodes,
            self.judged.only(queries),
            self.network,
            self.seeds[rows],
            self.seed_is_candidate[rows],
            PlainTable(own.names, starts, own.values.take(rows, axis=1)),
            CandidateLists(list_starts, self.lists.nodes[listed], self.lists.allows[queries]),
            self.dropped[queries],
            kinds=self.kinds_of(queries),
        )

    def graph_of(self, query: int) -> QueryGraph:
        own, network, adjacency = self.only(np.array([query])), self.network, self.network.adjacency
        seeds, candidate = own.seeds.astype(np.int64), own.candidates_of(0)
        all_seeds = np.ones(len(seeds), bool)
        all_ranked = replace(
            network, adjacency=adjacency._replace(candidate=np.ones_like(candidate))
        )
        shared = ((side, network.features(side), slice(None)) for side in SIDES)
        return QueryGraph(
            replace(own, network=all_ranked, seed_is_candidate=all_seeds, lists=NO_LIST),
            candidate,
            seeds,
            groups_of(adjacency.starts),
            adjacency.targets.astype(np.int64),
            [*shared, ("node", own.seed_features, seeds)],
            title="The network",
            in_network=True,
            lists_zeros=bool(own.lists.allows[0]),
        )

    def candidates_of(self, query: int) -> Flags:
        """By node."""
        lists, seeds = self.lists, slice(*self.seed_starts[query : query + 2])
        candidate: Flags = self.network.adjacency.candidate & ~lists.allows[query]
        candidate[lists.nodes[slice(*lists.starts[query : query + 2])]] = lists.allows[query]
        candidate[self.seeds[seeds]] &= self.seed_is_candidate[seeds]
        return candidate

    def features(self, side: Side) -> PlainTable:
        if side == "node":
            return self.seed_features
        return PlainTable((), self.seed_starts, np.empty(0))

    def first_rows(self) -> Ints:
        return np.zeros(len(self.queries), np.int64)

    def text_order_of(self, rows: Ints) -> Ints:
        return rows

    def unjudged_candidates(self) -> Ints:
        return self.candidate_counts() - np.diff(self.judged.starts)

    def candidate_counts(self) -> Ints:
        """By query."""
        named = np.bincount(self._allowed_or_excluded()[0], minlength=len(self.queries))
        return np.where(self.lists.allows, named, self.network.adjacency.candidate.sum() - named)

    def ranked_without_floor(self) -> Flags:
        seeds, unknown = np.diff(self.seed_starts), self.dropped[:, 0]
        return ranked_without_floor(seeds, unknown, self.lists.allows)

    def max_in_degrees(self) -> Ints:
        return np.full(
            len(self.queries), np.bincount(self.network.adjacency.targets).max(initial=0)
        )

    def candidate_seeds(self) -> tuple[Ints, Ints]:
        kept = self._is_candidate_seed()
        return groups_of(self.seed_starts)[kept], self.seeds[kept].astype(np.int64)

    def node_values(self, queries: Ints, rows: Ints) -> Floats:
        size, own, shared = len(self.nodes), self.seed_features, self.network.node_features
        keys = queries * size + rows, groups_of(self.seed_starts) * size + self.seeds
        _, places, seeds = np.intersect1d(*keys, True, return_indices=True)
        flag, of_seeds = np.zeros(len(rows)), np.full((len(own.names), len(rows)), np.nan)
        flag[places], of_seeds[:, places] = 1, own.values[:, seeds]
        named = dict(
            zip(shared.names + own.names, [*shared.values[:, rows], *of_seeds], strict=True)
        )
        return np.column_stack([flag, *(named[name] for name in sorted(named, key=str.casefold))])

    def grades_ranked_by(
        self, feature: str, order: Order, judged_only: bool
    ) -> tuple[Floats, Ints, Ints | None]:
        """Only the judged nodes are listed, since all would be queries x nodes."""
        of_nodes = feature in self.network.node_features.names
        ranks = (self._ranks_among_candidates if of_nodes else self._ranks_among_seeds)(
            feature, order
        )
        query = groups_of(self.judged.starts)
        labels = np.lexsort([ranks, query])
        labels = labels[ranks[labels] > 0]
        starts = starts_of(np.bincount(query[labels], minlength=len(self.queries)))
        return self.judged.grades[labels], starts, None if judged_only else ranks[labels]

    def seed_edges(self) -> Ints:
        """By query, its seeds' out-edges: a short walk's cost rises with their number."""
        starts = self.network.adjacency.starts
        degrees = starts[1:][self.seeds] - starts[self.seeds]
        return np.asarray(reduce_groups(np.add, degrees, self.seed_starts, 0))

    def _lists_admit(self, queries: Ints, nodes: Indices) -> Flags:
        size, lists = len(self.nodes), self.lists
        is_listed = np.isin(queries * size + nodes, groups_of(lists.starts) * size + lists.nodes)
        return np.asarray(is_listed == lists.allows[queries])

    def _is_candidate_seed(self) -> Flags:
        is_open = self.network.adjacency.candidate[self.seeds] & self.seed_is_candidate
        return np.asarray(is_open & self._lists_admit(groups_of(self.seed_starts), self.seeds))

    def _allowed_or_excluded(self) -> tuple[Ints, Indices]:
        """Queries and nodes: each allow list, or else the network's candidates that one lacks."""
        query, lists = groups_of(self.seed_starts), self.lists
        excluded = self.network.adjacency.candidate[self.seeds] & ~self.seed_is_candidate
        excluded &= ~lists.allows[query]
        return (
            np.append(groups_of(lists.starts), query[excluded]),
            np.append(lists.nodes, self.seeds[excluded]),
        )

    def _ranks_among_candidates(self, feature: str, order: Order) -> Ints:
        """Of each judged node: its rank among its query's candidates, from one order for all."""
        size, values = len(self.nodes), next(self.network.node_features.columns([feature]))
        ordered, ranks = (
            order(values, np.arange(size), np.array([0, size])),
            np.empty(size, np.int64),
        )
        ranks[ordered] = np.cumsum(self.network.adjacency.candidate[ordered])
        of_named, named = self._allowed_or_excluded()
        keys, query = np.sort(of_named * (size + 1) + ranks[named]), groups_of(self.judged.starts)
        first_keys, own = query * (size + 1), ranks[self.judged.nodes]
        ahead = keys.searchsorted(first_keys + own) - keys.searchsorted(first_keys)
        return np.where(self.lists.allows[query], ahead + 1, own - ahead)

    def _ranks_among_seeds(self, feature: str, order: Order) -> Ints:
        """Of each judged node; 0 for one that is no seed, and so has no value to be ranked by."""
        size, (query, nodes) = len(self.nodes), self.candidate_seeds()
        if feature == SEED_FLAG:
            values = np.ones(len(query))
        else:
            values = next(self.seed_features.columns([feature]))[self._is_candidate_seed()]
        starts = starts_of(np.bincount(query, minlength=len(self.queries)))
        ordered_keys = (query * size + nodes)[order(values, nodes, starts)]
        judged_keys = groups_of(self.judged.starts) * size + self.judged.nodes
        _, places, judged = np.intersect1d(ordered_keys, judged_keys, True, return_indices=True)
        ranks = np.zeros(len(judged_keys), np.int64)
        ranks[judged] = places - starts[query[places]] + 1
        return ranks
