"""The engine for queries with graphs of their own: it replays each graph's elimination."""

from dataclasses import replace

import numpy as np

from sprank.arrays import Floats, Ints, groups_of
from sprank.datasets.batch import Graphs, Unjudged
from sprank.datasets.inputs import features_for
from sprank.engines.caveats import Caveats
from sprank.engines.interface import Ranking, Scored
from sprank.engines.losses import Loss
from sprank.engines.order import best_first, finite, tied
from sprank.engines.points import Packing
from sprank.kernels.gradient import Slopes, differentiate_queries, tape_for
from sprank.kernels.layout import EDGES, NODES, Features, Points, Scratch, Topology, scratch_for
from sprank.kernels.losses import grade_queries
from sprank.kernels.scores import Picks, score_queries
from sprank.model.space import RANKING_TOLERANCE, Space

_WIDTHS = (2, 4, 9)
"""The numbers of lanes that are compiled, each when it is first needed."""
_WORTH_COMPILING = 1e8
"""Nodes and edges, times points: about a second's work in two lanes."""


class PerQueryEngine:
    _wide_work = 0
    """Of this process's calls with over two points. The width changes no result."""

    def __init__(self, batch: Graphs, space: Space, loss: Loss) -> None:
        self.batch, self._space = batch, space
        self._packing = Packing(space)
        self._graded = graded(batch, loss.unjudged)
        judged = self._graded.judged
        self._features, self._grading = features_for(batch, space.model), loss.grading(judged)
        self._judged = Picks(judged.starts, judged.nodes)
        self._scratch: dict[int, Scratch] = {}
        copied = self._features.node is not batch.node_features.tiles
        self.nbytes = sum(tiles.nbytes for tiles in self._features) * copied
        if self._graded is not batch:
            self.nbytes += judged.nodes.nbytes + sum(np.asarray(a).nbytes for a in self._grading)

    def losses(self, queries: Ints, phis: Floats, tolerance: float) -> Floats:
        return self._grade(queries, self._solve(queries, phis, tolerance, self._judged)[0])

    def gradients(self, queries: Ints, phi: Floats, tolerance: float) -> Floats:
        points = self._points(phi[None], tolerance)
        shapes = (
            (),
            points.node_weights.shape[:2],
            points.edge_weights.shape[:1],
            (),
            (),
            (len(points.hops),),
        )
        slopes = Slopes(*(np.zeros((len(queries), *shape)) for shape in shapes))
        tape = tape_for(self.batch.topology, self._features, self._judged, len(points.hops))
        wanted = queries, self._judged, self._grading
        differentiate_queries(*self._arguments(points), *wanted, tape, slopes)
        return np.column_stack([slopes.loss, self._packing.gradients(phi, slopes)])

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
        picks = Picks(starts, local.astype(np.uint32))
        promised = self._space.tolerance or RANKING_TOLERANCE
        found, caveats = self._solve(queries, phi[None], tolerance, picks, promised)
        scores = np.zeros(self.batch.starts[-1])
        scores[rows] = finite(found[0])
        losses = self._grade(queries, scores[None, self._graded.judged_rows()])[:, 0]
        if judged_only and self._graded is not self.batch:
            rows, starts = self.batch.rows_of(queries, judged_only)
        ranking = in_order(self.batch, rows, starts, tied(scores[rows], starts))
        return Scored(ranking.best(top), losses, caveats)

    def _solve(
        self, queries: Ints, phis: Floats, tolerance: float, picks: Picks, promised: float = np.inf
    ) -> tuple[Floats, Caveats]:
        """[point, pick], and the caveats where there is one point."""
        widths = self._widths(queries, len(phis))
        out = np.zeros((len(phis) + widths[-1], len(picks.nodes)))
        for first in range(0, len(phis), widths[-1]):
            width = next((w for w in widths if first + w >= len(phis)), widths[-1])
            group = phis.take(range(first, first + width), axis=0, mode="clip")  # repeats the last
            points = self._points(group, tolerance)._replace(score_tolerance=promised)
            counts = score_queries(*self._arguments(points), queries, picks, out[first:])
        return out[: len(phis)], Caveats(*counts)

    def _widths(self, queries: Ints, points: int) -> tuple[int, ...]:
        """A short run is over before more lanes would have been compiled."""
        if points > _WIDTHS[0] and PerQueryEngine._wide_work < _WORTH_COMPILING:
            sizes = np.diff(self.batch.topology.starts[:, [NODES, EDGES]], axis=0)
            PerQueryEngine._wide_work += points * int(sizes[queries].sum())
        return _WIDTHS if PerQueryEngine._wide_work >= _WORTH_COMPILING else _WIDTHS[:1]

    def _points(self, phis: Floats, tolerance: float) -> Points:
        """The user's bound replaces the usual one, but not a finer one that a method needs."""
        if bound := self._space.tolerance:
            tolerance = min(bound, tolerance) if tolerance < RANKING_TOLERANCE else bound
        return self._packing.points(phis, tolerance)

    def _grade(self, queries: Ints, scores: Floats) -> Floats:
        out = np.empty((len(queries), len(scores)))
        grade_queries(self._grading, queries, np.ascontiguousarray(scores), out)
        return out

    def _arguments(self, points: Points) -> tuple[Topology, Features, Points, Scratch]:
        width = len(points.lanes)
        if width not in self._scratch:
            self._scratch[width] = scratch_for(self.batch.topology, width)
        return self.batch.topology, self._features, points, self._scratch[width]


def graded(batch: Graphs, unjudged: Unjudged) -> Graphs:
    """Under `zero`, the batch as if each node without a label had been given a 0."""
    if unjudged == "skip":
        return batch
    grades, starts = _node_grades(batch), batch.starts
    order = np.lexsort((batch.text_order, -grades, groups_of(starts)))
    nodes = (order - starts[groups_of(starts)]).astype(np.uint32)
    judged = replace(batch.judged, starts=starts, nodes=nodes, grades=grades[order])
    return replace(batch, judged=judged)


def _node_grades(batch: Graphs) -> Floats:
    grades = np.zeros(batch.starts[-1])
    grades[batch.judged_rows()] = batch.judged.grades
    return grades


def in_order(batch: Graphs, rows: Ints, starts: Ints, scores: Floats) -> Ranking:
    """The ranking of some of a batch's nodes by anyone's scores."""
    order, grades = best_first(scores, batch.text_order[rows], starts), _node_grades(batch)
    return Ranking(starts, rows[order], scores[order], grades[rows[order]])
