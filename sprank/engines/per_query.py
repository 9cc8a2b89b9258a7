"""The engine for queries with graphs of their own: it replays each graph's elimination."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from sprank import threads
from sprank.arrays import Floats, Ints, groups_of
from sprank.datasets.batch import Graphs
from sprank.datasets.inputs import Arranged, features_for
from sprank.engines.interface import Ranking, Scored
from sprank.engines.losses import Loss
from sprank.engines.order import best_first, finite, tied
from sprank.engines.packing import Packing
from sprank.engines.score_warnings import ScoreWarnings
from sprank.kernels import layout
from sprank.kernels.gradient import buffers_for, differentiate_queries
from sprank.kernels.layout import Features, Gradients, Parameters, Scratch, Topology
from sprank.kernels.losses import query_losses
from sprank.kernels.scores import score_queries
from sprank.model.blocks import SIDES
from sprank.model.space import RANKING_TOLERANCE, Space
from sprank.options import Unjudged
from sprank.threads import PerThread

R = TypeVar("R")

_WIDTHS = (2, 4, 9)
"""The numbers of lanes that are compiled, each when it is first needed."""
_WORTH_COMPILING = 1e8
"""Nodes and edges, times points: about a second's work in two lanes."""


class PerQueryEngine:
    _wide_work = 0
    """Of the calls with over two points. It is the process's, as the compiled kernels are."""

    def __init__(self, batch: Graphs, space: Space, loss: Loss) -> None:
        self.batch, self._space = batch, space
        own = {side: Arranged.of(batch.features(side), space.model, side) for side in SIDES}
        self._packing = Packing(space, own)
        self._graded = graded(batch, loss.unjudged)
        judged = self._graded.judged
        self._features, self._labels = features_for(batch, space.model, own), loss.labels(judged)
        self._judged = judged.starts, judged.nodes
        topology, hops = batch.topology, len(space.model.hops)
        self._scratch = {
            w: PerThread(partial(layout.scratch_for, topology, w)) for w in (1, *_WIDTHS)
        }
        self._buffers = PerThread(
            partial(buffers_for, topology, self._features, self._labels, hops)
        )
        self._sizes = np.diff(topology.starts[:, layout.NODES] + topology.starts[:, layout.EDGES])
        inputs = max(tiles.shape[1] for tiles in self._features)
        self._costs = self._sizes * (5 + hops + inputs / 4)
        """Rough nanoseconds for each query's walk."""
        copied = self._features.node is not batch.node_features.tiles
        self.nbytes = sum(tiles.nbytes for tiles in self._features) * copied
        if self._graded is not batch:
            self.nbytes += sum(np.asarray(a).nbytes for a in self._labels)

    def losses(self, queries: Ints, phis: Floats, tolerance: float) -> Floats:
        groups, out = self._groups(queries, phis, tolerance), np.empty((len(queries), len(phis)))
        scores = np.zeros((len(phis) + _WIDTHS[-1], len(self._labels.nodes)))

        def solve(rows: slice) -> None:
            for first, params in groups.items():
                score_queries(*self._arguments(params), queries[rows], self._judged, scores[first:])
            query_losses(self._labels, queries[rows], scores[: len(phis)], out[rows])

        self._in_shares(solve, queries, len(phis) / 2, len(groups[0].lanes))
        return out

    def gradients(self, queries: Ints, phi: Floats, tolerance: float) -> Floats:
        params = self._parameters(phi[None], tolerance)
        out = layout.gradients_for(params, len(queries))

        def differentiate(rows: slice) -> None:
            own, buffers = Gradients(*(array[rows] for array in out)), self._buffers()
            differentiate_queries(
                *self._arguments(params), queries[rows], self._labels, buffers, own
            )

        self._in_shares(differentiate, queries, 3)
        return self._packing.gradients(phi, out)

    def score(
        self,
        queries: Ints,
        phi: Floats,
        tolerance: float,
        judged_only: bool,
        top: int | None = None,
    ) -> Scored:
        rows, starts = self._graded.rows_of(queries, judged_only)
        local = rows - self.batch.starts[groups_of(starts)]
        wanted = starts, local.astype(np.uint32)
        promised = self._space.tolerance or RANKING_TOLERANCE
        params = self._parameters(np.stack([phi, phi]), tolerance)._replace(
            score_tolerance=promised
        )
        found = np.zeros((2, len(rows)))

        def solve(own: slice) -> ScoreWarnings:
            return ScoreWarnings(
                *score_queries(*self._arguments(params), queries[own], wanted, found)
            )

        warnings = sum(self._in_shares(solve, queries), ScoreWarnings())
        scores, losses = np.zeros(self.batch.starts[-1]), np.empty((len(queries), 1))
        scores[rows] = finite(found[0])
        query_losses(self._labels, queries, scores[self._graded.judged_rows()][None], losses)
        if judged_only and self._graded is not self.batch:
            rows, starts = self.batch.rows_of(queries, judged_only)
        ranking = ranking_of(self.batch, rows, starts, tied(scores[rows], starts))
        return Scored(ranking.best(top), losses[:, 0], warnings)

    def _in_shares(
        self, work: Callable[[slice], R], queries: Ints, walks: float = 1, lanes: int = 0
    ) -> list[R]:
        """Let the threads `work` on ranges of the queries, each of which takes so many `walks`."""

        def share(rows: slice) -> R:
            result = work(rows)
            self._buffers.release()  # or each batch would come to hold some for every thread
            for scratch in self._scratch.values():
                scratch.release()
            return result

        variant = work.__code__, lanes, self._features.node.dtype, self._labels.kind
        return threads.map_kernels(share, threads.shares(self._costs[queries] * walks), variant)

    def _groups(self, queries: Ints, phis: Floats, tolerance: float) -> dict[int, Parameters]:
        """The points in groups that fill a kernel's lanes, by the place of each one's first."""
        widths, groups = self._widths(queries, len(phis)), {}
        for first in range(0, len(phis), widths[-1]):
            width = next((w for w in widths if first + w >= len(phis)), widths[-1])
            group = phis.take(range(first, first + width), axis=0, mode="clip")  # repeats the last
            groups[first] = self._parameters(group, tolerance)
        return groups

    def _widths(self, queries: Ints, count: int) -> tuple[int, ...]:
        """A short run would end before more lanes were compiled. The width changes no result."""
        if count > _WIDTHS[0] and PerQueryEngine._wide_work < _WORTH_COMPILING:
            PerQueryEngine._wide_work += count * int(self._sizes[queries].sum())
        return _WIDTHS if PerQueryEngine._wide_work >= _WORTH_COMPILING else _WIDTHS[:1]

    def _parameters(self, phis: Floats, tolerance: float) -> Parameters:
        """The user's bound replaces the usual one, but not a finer one that a method needs."""
        if bound := self._space.tolerance:
            tolerance = min(bound, tolerance) if tolerance < RANKING_TOLERANCE else bound
        return self._packing.parameters(phis, tolerance)

    def _arguments(self, params: Parameters) -> tuple[Topology, Features, Parameters, Scratch]:
        return self.batch.topology, self._features, params, self._scratch[len(params.lanes)]()


def graded(batch: Graphs, unjudged: Unjudged) -> Graphs:
    """Under `zero`, the batch as if each candidate without a label had been given a 0."""
    if unjudged == "skip":
        return batch
    grades, (rows, starts) = batch.node_grades(), batch.candidate_rows()
    order = rows[np.lexsort((batch.text_order[rows], -grades[rows], groups_of(starts)))]
    nodes = (order - batch.starts[groups_of(starts)]).astype(np.uint32)
    judged = replace(batch.judged, starts=starts, nodes=nodes, grades=grades[order])
    return replace(batch, judged=judged)


def ranking_of(batch: Graphs, rows: Ints, starts: Ints, scores: Floats) -> Ranking:
    """The ranking of some of a batch's nodes by anyone's scores."""
    order, grades = best_first(scores, batch.text_order[rows], starts), batch.node_grades()
    return Ranking(starts, rows[order], scores[order], grades[rows[order]])
