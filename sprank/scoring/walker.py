"""Runs the kernels on one batch of graphs, for the models of one space."""

from collections.abc import Iterator

import numpy as np

from sprank.data.arrays import groups_of
from sprank.data.graphs import Graphs
from sprank.data.inputs import features_for
from sprank.scoring.space import Space
from sprank.walk.gradient import Slopes, differentiate_queries, tape_for
from sprank.walk.layout import (
    Features,
    Floats,
    Ints,
    Points,
    Scratch,
    Topology,
    scratch_for,
)
from sprank.walk.losses import Grading
from sprank.walk.scores import Picks, score_queries

_WIDTHS = (2, 4, 9)
"""The numbers of lanes that are compiled, each when it is first needed."""


class Walker:
    def __init__(self, graphs: Graphs, space: Space) -> None:
        self.graphs, self.space = graphs, space
        self.features = features_for(graphs, space.model)
        self.judged = Picks(graphs.judged.starts, graphs.judged.nodes)
        self.unweighted = 0
        """How many queries of the latest call had no restart weight, where it had one point."""
        self._scratch: dict[int, Scratch] = {}

    def every_node(self) -> Picks:
        starts = self.graphs.starts
        return Picks(starts, (np.arange(starts[-1]) - starts[groups_of(starts)]).astype(np.uint32))

    def scores(self, phis: Floats, tolerance: float, queries: Ints, picks: Picks) -> Floats:
        """[point, pick], with 0 outside these queries."""
        out = np.zeros((len(phis) + _WIDTHS[-1], len(picks.nodes)))
        for first, group in _groups(phis):
            points = self.space.points(group, tolerance)
            self.unweighted = score_queries(*self._arguments(points), queries, picks, out[first:])
        return out[: len(phis)]

    def gradients(
        self, phi: Floats, tolerance: float, queries: Ints, grading: Grading
    ) -> tuple[Floats, Floats]:
        """Each query's loss, and its gradient as [query, coordinate]."""
        points, count = self.space.points(phi[None], tolerance), len(queries)
        shapes = (), points.node_weights.shape[:2], points.edge_weights.shape[:1], (), ()
        slopes = Slopes(*(np.zeros((count, *shape)) for shape in shapes))
        tape = tape_for(self.graphs.topology, self.features, self.judged)
        differentiate_queries(*self._arguments(points), queries, self.judged, grading, tape, slopes)
        return slopes.loss, self.space.gradients(phi, slopes)

    def _arguments(self, points: Points) -> tuple[Topology, Features, Points, Scratch]:
        width = len(points.lanes)
        if width not in self._scratch:
            self._scratch[width] = scratch_for(self.graphs.topology, width)
        return self.graphs.topology, self.features, points, self._scratch[width]


def _groups(phis: Floats) -> Iterator[tuple[int, Floats]]:
    """The points in groups of a compiled width; the last point is repeated to fill its group."""
    for first in range(0, len(phis), _WIDTHS[-1]):
        width = next((w for w in _WIDTHS if first + w >= len(phis)), _WIDTHS[-1])
        yield first, phis.take(range(first, first + width), axis=0, mode="clip")
