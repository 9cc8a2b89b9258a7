"""The engine for a network: queries walk eight at a time, or singly if they share few edges."""

import itertools
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from sprank import threads
from sprank.arrays import Floats, Indices, Ints, groups_of, rows_in, sizes_of, starts_of
from sprank.datasets.network import NetworkQueries
from sprank.datasets.reachability import edges_within
from sprank.engines.interface import Ranking, Scored
from sprank.engines.losses import Loss
from sprank.engines.network_inputs import NETWORK_TOLERANCE, inputs_of, seeds_of
from sprank.engines.order import sorted_nodes
from sprank.engines.packing import Packing
from sprank.engines.score_warnings import ScoreWarnings
from sprank.errors import InputError
from sprank.kernels.layout import Gradients, read_only
from sprank.kernels.network.chain import GraphInputs, chain_of, emptied, weigh_all
from sprank.kernels.network.gradient import (
    Buffers,
    LaneGradients,
    buffers_for,
    differentiate,
    floor_totals,
    lane_gradients_for,
)
from sprank.kernels.network.layout import (
    LOOSE,
    WIDTH,
    Adjacency,
    CandidateLists,
    Chain,
    Walks,
    cache_for,
    walks_for,
)
from sprank.kernels.network.losses import NetworkLabels, group_losses, list_for_losses
from sprank.kernels.network.push import walk
from sprank.kernels.network.top_k import NO_NODES, NO_TOP_K, TopK, top_k_for
from sprank.messages import option
from sprank.model.space import Space
from sprank.threads import PerThread

R = TypeVar("R")

_NO_GRADIENT = np.empty((0, 0))
_REACHED_AT_ONCE = 1_000_000
"""One call of the kernel reaches about so many nodes, so that a signal need not wait long."""
_FEW_NODES, _MANY_NODES = 50_000, 500_000
"""Below the first, one lane is not worth compiling. Beyond the second, a step meets few nodes."""
_widths: dict[tuple[int, int], int] = {}
"""By a live batch's id and the hops, since all its engines would find the same."""


class NetworkEngine:
    """It keeps to its space's tolerance, whatever a call asks for: here each digit has its cost."""

    def __init__(self, batch: NetworkQueries, space: Space, loss: Loss, for_kinds: bool) -> None:
        """If it is `for_kinds`, a point may have few queries, so they weigh only what they meet."""
        if space.solver == "series":
            raise InputError(
                f"{option('solver', 'series')} is for queries with graphs of their own."
            )
        self.batch, self._space, network, model = batch, space, batch.network, space.model
        self._packing = Packing(space)
        nodes, node_rows = inputs_of(network.node_features, model, "node")
        edges, edge_rows = inputs_of(network.edge_features, model, "edge")
        of_seeds, seed_rows = inputs_of(batch.seed_features, model, "node")
        self._inputs = GraphInputs(network.adjacency, nodes, edges, node_rows, seed_rows, edge_rows)
        starts, listed, allows = batch.lists
        if not (model.floor or space.learns_floor):
            allows = allows & batch.ranked_without_floor()
        lists = CandidateLists(*map(read_only, (starts, listed, allows)))
        self._seeds = seeds_of(
            batch.seed_starts, batch.seeds, batch.seed_is_candidate, of_seeds, lists
        )
        negatives = batch.unjudged_candidates() * (loss.unjudged == "zero")
        margins = loss.margins.against_zero(batch.judged.grades)
        labels = NetworkLabels(loss.labels(batch.judged), negatives, margins, *np.empty((2, 0)))
        self._loss_ranks = loss.name == "top"
        self._width = _width_for(space, batch)
        self._memory = PerThread(partial(_memory_for, batch, labels, len(model.hops), self._width))
        self._threads = threads.count()
        self._walks_little = self._width == 1 and len(network.nodes) > _MANY_NODES
        """Then each thread weighs the rows that it needs. Otherwise they share all rows."""
        shares_rows = self._threads > 1 and not self._walks_little
        self._weighs_all = shares_rows or (self._width > 1 and not for_kinds)
        self._graph = Adjacency(*map(read_only, network.adjacency))
        self._cache, self._own_cache = (
            cache_for(self._graph),
            PerThread(partial(cache_for, self._graph)),
        )
        self._last: tuple[object, Chain] | None = None

    @property
    def nbytes(self) -> int:
        network, inputs = self.batch.network, self._inputs
        values = inputs.nodes.values, inputs.edges.values, self._seeds.inputs.values
        tables = network.node_features, network.edge_features, self.batch.seed_features
        copies = [own for own, t in zip(values, tables, strict=True) if own.base is not t.values]
        walks, buffers, _ = self._memory()
        scratch = self._threads * sum(array.nbytes for array in (*walks[:-1], *buffers))
        return scratch + sum(array.nbytes for array in (*copies, *self._cache))

    def losses(self, queries: Ints, phis: Floats, tolerance: float) -> Floats:
        return np.column_stack([self._losses_at(queries, phi) for phi in phis])

    def _losses_at(self, queries: Ints, phi: Floats) -> Floats:
        losses = np.zeros(len(queries))

        def solve(share: slice, chain: Chain) -> None:
            for rows, _ in self._walk(queries, share, chain):
                self._group_losses(queries[rows], chain, losses[rows])

        self._in_shares(solve, queries, phi)
        return losses

    def gradients(self, queries: Ints, phi: Floats, tolerance: float) -> Floats:
        if not len(queries):
            return np.zeros((0, 1 + len(phi)))
        losses, width = np.zeros(len(queries)), self._width
        by_group = lane_gradients_for(self._chain(phi), -(-len(queries) // width), width)
        totals = floor_totals(self._chain(phi))

        def solve(share: slice, chain: Chain) -> None:
            walks, buffers, _ = self._memory()
            for rows, _ in self._walk(queries, share, chain):
                out = LaneGradients(*(array[rows.start // width] for array in by_group))
                self._group_losses(queries[rows], chain, losses[rows], buffers.g)
                differentiate(queries[rows], chain, totals, self._seeds, walks, buffers, out)

        self._in_shares(solve, queries, phi, explores=bool((phi == self._space.lower).any()))
        group, at = np.divmod(np.arange(len(queries)), width)
        nodes, seeds, edges, prob, floor, power, hops = (
            array[group, ..., at] for array in by_group
        )
        both = np.empty((*nodes.shape[:2], nodes.shape[2] + seeds.shape[2]))
        both[..., self._inputs.node_rows], both[..., self._inputs.seed_rows] = nodes, seeds
        edges[..., self._inputs.edge_rows] = edges.copy()
        found = Gradients(losses, both, edges, prob[:, 0], floor[:, 0], power[:, 0], hops)
        return self._packing.gradients(phi, found)

    def score(
        self,
        queries: Ints,
        phi: Floats,
        tolerance: float,
        judged_only: bool,
        top: int | None = None,
    ) -> Scored:
        """The rankings have only candidates that score above 0, or that an allow list names."""
        batch, losses, size = self.batch, np.zeros(len(queries)), len(self.batch.nodes)
        counts, labelled = np.zeros(len(batch.queries), np.int64), len(batch.judged.nodes) > 0
        room = self._width * size + _REACHED_AT_ONCE
        top_k = PerThread(partial(top_k_for, len(queries), min(top or size, size), room))

        def solve(share: slice, chain: Chain) -> list[tuple[Indices, Floats, ScoreWarnings]]:
            best, pieces = NO_TOP_K if judged_only else top_k(), []
            for rows, warnings in self._walk(queries, share, chain, best, labelled or judged_only):
                group = queries[rows]
                if labelled:
                    self._group_losses(group, chain, losses[rows])
                listed = self._judged(group) if judged_only else _listed(best, len(group))
                nodes, scores, counts[group] = listed
                pieces.append((nodes, scores, warnings))
            return pieces

        found = itertools.chain(*self._in_shares(solve, queries, phi, ranks=True))
        nodes, scores, warnings = zip((NO_NODES, np.empty(0), ScoreWarnings()), *found, strict=True)
        starts = starts_of(counts)
        rows, values = sorted_nodes(np.concatenate(nodes), np.concatenate(scores), starts)
        ranking = Ranking(starts, rows, values, batch.grades_of(groups_of(starts), rows))
        return Scored(ranking.best(top), losses, sum(warnings, ScoreWarnings()))

    def _judged(self, group: Ints) -> tuple[Indices, Floats, Ints]:
        """The judged nodes that the last losses scored, their scores, and each query's count."""
        rows, starts = rows_in(self.batch.judged.starts, group)
        scores, query = self._memory().labels.scores[rows], groups_of(starts)
        kept = (scores != 0) | self._seeds.lists.allows[group][query]
        counts = np.bincount(query[kept], minlength=len(group))
        return self.batch.judged.nodes[rows[kept]], scores[kept], counts

    def _in_shares(
        self,
        work: Callable[[slice, Chain], R],
        queries: Ints,
        phi: Floats,
        explores: bool = False,
        ranks: bool = False,
    ) -> list[R]:
        """Let the threads `work` on a few groups at a time, so that a signal need not wait long."""
        if not len(queries):
            return []
        shared = self._chain(phi, ranks)._replace(explores=explores, ranks=ranks)
        size = self._share_size(len(queries))

        def solve(first: int) -> R:
            chain = shared
            if self._walks_little and self._threads > 1:  # emptied, or each might hold all rows
                cache = emptied(self._own_cache(), chain.exponential, chain.reweighs)
                chain = chain._replace(cache=cache)
            return work(slice(first, min(first + size, len(queries))), chain)

        variant = work.__code__, self._width
        return threads.map_kernels(solve, range(0, len(queries), size), variant)

    def _share_size(self, queries: int) -> int:
        if self._threads == 1:
            return queries
        if self._width == 1:
            return min(-(-queries // (16 * self._threads)), 16)
        steps, graph = len(self._space.model.hops) or 10, self._inputs.graph
        group_cost = 2 * steps * (len(graph.targets) + len(graph.candidate))
        return WIDTH * -(-threads.LEAST_SHARE // group_cost)

    def _walk(
        self,
        queries: Ints,
        share: slice,
        chain: Chain,
        best: TopK = NO_TOP_K,
        one_group: bool = True,
    ) -> Iterator[tuple[slice, ScoreWarnings]]:
        """Yields the rows that each call has walked. Only its last group keeps all its scores."""
        first, walks = share.start, self._memory().walks
        while first < share.stop:
            rest = queries[first : share.stop]
            done, *counts = walk(rest, chain, self._seeds, walks, best, one_group)
            yield slice(first, first + done), ScoreWarnings(*counts)
            first += done

    def _group_losses(
        self, group: Ints, chain: Chain, out: Floats, d_score: Floats = _NO_GRADIENT
    ) -> None:
        walks, _, labels = self._memory()
        if chain.floor.per_node:
            list_for_losses(group, chain, self._seeds, walks, labels)
        group_losses(group, self._graph, self._seeds, walks, labels, out, d_score)

    def _chain(self, phi: Floats, ranks: bool = False) -> Chain:
        """The last one is kept, with the rows that it has cached."""
        sparse = self._walks_little and not (ranks and self._space.stays)
        guess = None if ranks or self._loss_ranks else np.empty(0, np.int64)
        key = phi.tobytes(), sparse, guess is None
        if not self._last or self._last[0] != key:
            self._last, tolerance = None, self._space.tolerance or NETWORK_TOLERANCE
            params = self._packing.parameters(phi[None], tolerance)
            chain = chain_of(params, self._inputs, tolerance, self._cache, sparse, guess)
            if self._weighs_all:
                weigh_all(chain)
            self._last = key, chain
        return self._last[1]


class _Memory(NamedTuple):
    """One thread's."""

    walks: Walks
    buffers: Buffers
    labels: NetworkLabels


def _memory_for(batch: NetworkQueries, labels: NetworkLabels, hops: int, width: int) -> _Memory:
    size, most_seeds = len(batch.nodes), int(np.diff(batch.seed_starts).max())
    scores, grads = np.zeros((2, len(labels.margins) + size + 1))
    labels = labels._replace(scores=scores, grads=grads)
    return _Memory(walks_for(size, most_seeds, hops, width), buffers_for(size, width), labels)


def _listed(best: TopK, queries: int) -> tuple[Indices, Floats, Ints]:
    end = best.starts[queries]
    return best.nodes[:end].copy(), best.scores[:end].copy(), sizes_of(best.starts[: queries + 1])


def _width_for(space: Space, batch: NetworkQueries) -> int:
    """One lane where walks would share few edges. The width changes no result."""
    graph, nodes, hops = batch.network.adjacency, len(batch.nodes), len(space.model.hops) - 1
    if not space.model.hops:
        return 1 if nodes > _MANY_NODES and (space.tolerance or 0) >= LOOSE else WIDTH
    if nodes < _FEW_NODES:
        return WIDTH
    if (key := (id(batch), hops)) not in _widths:
        some = np.linspace(0, len(batch.queries) - 1, WIDTH, dtype=np.int64)
        seeds = (batch.seeds[slice(*batch.seed_starts[query : query + 2])] for query in some)
        shared = len(graph.targets) // WIDTH
        followed = [edges_within(graph, own, hops, shared) for own in seeds]
        _widths[key] = 1 if np.median(followed) < shared else WIDTH
        weakref.finalize(batch, _widths.pop, key, None)
    return _widths[key]
