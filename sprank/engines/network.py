"""The engine for a network: queries walk eight at a time, or singly if they share few edges."""

import weakref
from collections.abc import Iterator

import numpy as np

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
from sprank.kernels.layout import Gradients
from sprank.kernels.network.chain import GraphInputs, chain_of, weigh_all
from sprank.kernels.network.gradient import (
    LaneGradients,
    buffers_for,
    differentiate,
    lane_gradients_for,
)
from sprank.kernels.network.layout import LOOSE, WIDTH, Chain, cache_for, walks_for
from sprank.kernels.network.losses import NetworkLabels, group_losses
from sprank.kernels.network.push import walk
from sprank.kernels.network.top_k import NO_TOP_K, TopK, top_k_for
from sprank.messages import option
from sprank.model.space import Space

_REACHED_AT_ONCE = 1_000_000
"""One call of the kernel reaches about so many nodes, so that a signal need not wait long."""
_FEW_NODES, _MANY_NODES = 50_000, 500_000
"""Below the first, one lane is not worth compiling. Beyond the second, a step meets few nodes."""
_widths: dict[tuple[int, int], int] = {}
"""By a live batch's id and the hops, since all its engines would find the same."""


class NetworkEngine:
    """It keeps to its space's tolerance, whatever a call asks for: here each digit has its cost."""

    def __init__(self, batch: NetworkQueries, space: Space, loss: Loss) -> None:
        if space.solver == "series":
            raise InputError(
                f"{option('solver', 'series')} is for queries with graphs of their own."
            )
        self.batch, self._space, network, model = batch, space, batch.network, space.model
        self._packing, size = Packing(space), len(network.nodes)
        nodes, node_rows = inputs_of(network.node_features, model, "node")
        edges, _ = inputs_of(network.edge_features, model, "edge")
        of_seeds, seed_rows = inputs_of(batch.seed_features, model, "node")
        self._inputs = GraphInputs(network.adjacency, nodes, edges, node_rows, seed_rows)
        self._seeds = seeds_of(batch.seed_starts, batch.seeds, batch.seed_is_candidate, of_seeds)
        negatives = batch.unjudged_candidates() * (loss.unjudged == "zero")
        margins = loss.margins.against_zero(batch.judged.grades)
        memory = np.zeros((2, len(margins) + size + 1))
        self._labels = NetworkLabels(loss.labels(batch.judged), negatives, margins, *memory)
        self._width = width = _width_for(space, batch)
        self._walks = walks_for(size, int(np.diff(batch.seed_starts).max()), len(model.hops), width)
        self._buffers, self._cache = buffers_for(size, width), cache_for(network.adjacency)
        self._last: tuple[tuple[bytes, bool], Chain] | None = None

    @property
    def nbytes(self) -> int:
        network, inputs = self.batch.network, self._inputs
        values = inputs.nodes.values, inputs.edges.values, self._seeds.inputs.values
        tables = network.node_features, network.edge_features, self.batch.seed_features
        copies = [own for own, t in zip(values, tables, strict=True) if own.base is not t.values]
        return sum(a.nbytes for a in (*copies, *self._walks[:-1], *self._buffers, *self._cache))

    def losses(self, queries: Ints, phis: Floats, tolerance: float) -> Floats:
        out = np.zeros((len(phis), len(queries)))
        if not len(queries):
            return out.T
        for losses, phi in zip(out, phis, strict=True):
            chain = self._chain(phi)
            for rows, _ in self._walk(queries, chain):
                self._group_losses(queries[rows], chain, losses[rows], self._buffers.g[:0])
        return out.T

    def gradients(self, queries: Ints, phi: Floats, tolerance: float) -> Floats:
        if not len(queries):
            return np.zeros((0, 1 + len(phi)))
        chain = self._chain(phi, explores=bool((phi == self._space.lower).any()))
        losses, width = np.zeros(len(queries)), self._width
        by_group = lane_gradients_for(chain, -(-len(queries) // width), width)
        for rows, _ in self._walk(queries, chain):
            out = LaneGradients(*(array[rows.start // width] for array in by_group))
            self._group_losses(queries[rows], chain, losses[rows], self._buffers.g)
            differentiate(queries[rows], chain, self._seeds, self._walks, self._buffers, out)
        group, at = np.divmod(np.arange(len(queries)), width)
        nodes, seeds, edges, prob, power, hops = (array[group, ..., at] for array in by_group)
        both = np.empty((*nodes.shape[:2], nodes.shape[2] + seeds.shape[2]))
        both[..., self._inputs.node_rows], both[..., self._inputs.seed_rows] = nodes, seeds
        found = Gradients(losses, both, edges, prob[:, 0], power[:, 0], hops)
        return self._packing.gradients(phi, found)

    def score(
        self,
        queries: Ints,
        phi: Floats,
        tolerance: float,
        judged_only: bool,
        top: int | None = None,
    ) -> Scored:
        """The rankings have only candidates that score above 0."""
        batch, losses, warnings = self.batch, np.zeros(len(queries)), ScoreWarnings()
        counts, size = np.zeros(len(batch.queries), np.int64), len(batch.nodes)
        pieces, best = [(np.empty(0, np.uint32), np.empty(0))], NO_TOP_K
        if not judged_only:
            room = self._width * size + _REACHED_AT_ONCE
            best = top_k_for(len(queries), min(top or size, size), room)
        if len(queries):
            chain, labelled = self._chain(phi, ranks=True), len(batch.judged.nodes) > 0
            for rows, own in self._walk(queries, chain, best, one_group=labelled or judged_only):
                group, warnings = queries[rows], warnings + own
                if labelled:
                    self._group_losses(group, chain, losses[rows], self._buffers.g[:0])
                listed = self._judged(group) if judged_only else _listed(best, len(group))
                nodes, scores, counts[group] = listed
                pieces.append((nodes, scores))
        (nodes, scores), starts = map(np.concatenate, zip(*pieces, strict=True)), starts_of(counts)
        nodes, scores = sorted_nodes(nodes, scores, starts)
        ranking = Ranking(starts, nodes, scores, batch.grades_of(groups_of(starts), nodes))
        return Scored(ranking.best(top), losses, warnings)

    def _judged(self, group: Ints) -> tuple[Indices, Floats, Ints]:
        """The judged nodes that the last losses scored, their scores, and each query's count."""
        rows, starts = rows_in(self.batch.judged.starts, group)
        found = self._labels.scores[rows] != 0
        counts = np.bincount(groups_of(starts)[found], minlength=len(group))
        return self.batch.judged.nodes[rows[found]], self._labels.scores[rows[found]], counts

    def _walk(
        self, queries: Ints, chain: Chain, best: TopK = NO_TOP_K, one_group: bool = True
    ) -> Iterator[tuple[slice, ScoreWarnings]]:
        """Yields the rows that each call has walked. Only its last group keeps all its scores."""
        first = 0
        while first < len(queries):
            done, *counts = walk(queries[first:], chain, self._seeds, self._walks, best, one_group)
            yield slice(first, first + done), ScoreWarnings(*counts)
            first += done

    def _group_losses(self, group: Ints, chain: Chain, out: Floats, d_score: Floats) -> None:
        group_losses(group, chain.graph, self._seeds, self._walks, self._labels, out, d_score)

    def _chain(self, phi: Floats, explores: bool = False, ranks: bool = False) -> Chain:
        """The last one is kept, with the rows that it has cached."""
        needs_every_stay = ranks and self._space.stays
        sparse = self._width == 1 and len(self.batch.nodes) > _MANY_NODES and not needs_every_stay
        if not self._last or self._last[0] != (phi.tobytes(), sparse):
            self._last, tolerance = None, self._space.tolerance or NETWORK_TOLERANCE
            params = self._packing.parameters(phi[None], tolerance)
            chain = chain_of(params, self._inputs, tolerance, self._cache, sparse)
            if self._width > 1:
                weigh_all(chain)
            self._last = (phi.tobytes(), sparse), chain
        return self._last[1]._replace(explores=explores, ranks=ranks)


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
