"""The engine for queries with graphs of their own: it replays each graph's elimination."""

from dataclasses import replace

import numpy as np

from sprank.arrays import Floats, Indices, Ints, groups_of
from sprank.datasets.batch import Graphs
from sprank.datasets.inputs import features_for
from sprank.engines.interface import Ranking, Scored
from sprank.engines.losses import Loss
from sprank.engines.order import best_first, finite, tied
from sprank.engines.packing import Packing
from sprank.engines.score_warnings import ScoreWarnings
from sprank.kernels import layout
from sprank.kernels.gradient import buffers_for, differentiate_queries
from sprank.kernels.layout import Features, Parameters, Scratch, Topology
from sprank.kernels.losses import query_losses
from sprank.kernels.scores import score_queries
from sprank.model.space import RANKING_TOLERANCE, Space
from sprank.options import Unjudged

_WIDTHS = (2, 4, 9)
"""The numbers of lanes that are compiled, each when it is first needed."""
_WORTH_COMPILING = 1e8
"""Nodes and edges, times points: about a second's work in two lanes."""


class PerQueryEngine:
    _wide_work = 0
    """Of the calls with over two points. It is the process's, as the compiled kernels are."""

    def __init__(self, batch: Graphs, space: Space, loss: Loss) -> None:
        self.batch, self._space = batch, space
        self._packing = Packing(space)
        self._graded = graded(batch, loss.unjudged)
        judged = self._graded.judged
        self._features, self._labels = features_for(batch, space.model), loss.labels(judged)
        self._judged = judged.starts, judged.nodes
        self._scratch: dict[int, Scratch] = {}
        copied = self._features.node is not batch.node_features.tiles
        self.nbytes = sum(tiles.nbytes for tiles in self._features) * copied
        if self._graded is not batch:
            self.nbytes += sum(np.asarray(a).nbytes for a in self._labels)

    def losses(self, queries: Ints, phis: Floats, tolerance: float) -> Floats:
        return self._losses_of(queries, self._solve(queries, phis, tolerance, self._judged)[0])

    def gradients(self, queries: Ints, phi: Floats, tolerance: float) -> Floats:
        params = self._parameters(phi[None], tolerance)
        out = layout.gradients_for(params, len(queries))
        buffers = buffers_for(self.batch.topology, self._features, self._labels, len(params.hops))
        differentiate_queries(*self._arguments(params), queries, self._labels, buffers, out)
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
        found, warnings = self._solve(queries, phi[None], tolerance, wanted, promised)
        scores = np.zeros(self.batch.starts[-1])
        scores[rows] = finite(found[0])
        losses = self._losses_of(queries, scores[None, self._graded.judged_rows()])[:, 0]
        if judged_only and self._graded is not self.batch:
            rows, starts = self.batch.rows_of(queries, judged_only)
        ranking = ranking_of(self.batch, rows, starts, tied(scores[rows], starts))
        return Scored(ranking.best(top), losses, warnings)

    def _solve(
        self,
        queries: Ints,
        phis: Floats,
        tolerance: float,
        wanted: tuple[Ints, Indices],
        promised: float = np.inf,
    ) -> tuple[Floats, ScoreWarnings]:
        """[point, wanted node], and the warnings where there is one point."""
        widths = self._widths(queries, len(phis))
        out = np.zeros((len(phis) + widths[-1], len(wanted[1])))
        for first in range(0, len(phis), widths[-1]):
            width = next((w for w in widths if first + w >= len(phis)), widths[-1])
            group = phis.take(range(first, first + width), axis=0, mode="clip")  # repeats the last
            params = self._parameters(group, tolerance)._replace(score_tolerance=promised)
            counts = score_queries(*self._arguments(params), queries, wanted, out[first:])
        return out[: len(phis)], ScoreWarnings(*counts)

    def _widths(self, queries: Ints, count: int) -> tuple[int, ...]:
        """A short run would end before more lanes were compiled. The width changes no result."""
        if count > _WIDTHS[0] and PerQueryEngine._wide_work < _WORTH_COMPILING:
            sizes = np.diff(self.batch.topology.starts[:, [layout.NODES, layout.EDGES]], axis=0)
            PerQueryEngine._wide_work += count * int(sizes[queries].sum())
        return _WIDTHS if PerQueryEngine._wide_work >= _WORTH_COMPILING else _WIDTHS[:1]

    def _parameters(self, phis: Floats, tolerance: float) -> Parameters:
        """The user's bound replaces the usual one, but not a finer one that a method needs."""
        if bound := self._space.tolerance:
            tolerance = min(bound, tolerance) if tolerance < RANKING_TOLERANCE else bound
        return self._packing.parameters(phis, tolerance)

    def _losses_of(self, queries: Ints, scores: Floats) -> Floats:
        out = np.empty((len(queries), len(scores)))
        query_losses(self._labels, queries, np.ascontiguousarray(scores), out)
        return out

    def _arguments(self, params: Parameters) -> tuple[Topology, Features, Parameters, Scratch]:
        width = len(params.lanes)
        if width not in self._scratch:
            self._scratch[width] = layout.scratch_for(self.batch.topology, width)
        return self.batch.topology, self._features, params, self._scratch[width]


def graded(batch: Graphs, unjudged: Unjudged) -> Graphs:
    """Under `zero`, the batch as if each node without a label had been given a 0."""
    if unjudged == "skip":
        return batch
    grades, starts = batch.node_grades(), batch.starts
    order = np.lexsort((batch.text_order, -grades, groups_of(starts)))
    nodes = (order - starts[groups_of(starts)]).astype(np.uint32)
    judged = replace(batch.judged, starts=starts, nodes=nodes, grades=grades[order])
    return replace(batch, judged=judged)


def ranking_of(batch: Graphs, rows: Ints, starts: Ints, scores: Floats) -> Ranking:
    """The ranking of some of a batch's nodes by anyone's scores."""
    order, grades = best_first(scores, batch.text_order[rows], starts), batch.node_grades()
    return Ranking(starts, rows[order], scores[order], grades[rows[order]])
