"""The engine for a network: its queries walk in eights, or alone where they would share little."""

from collections.abc import Iterator
from dataclasses import fields

import numpy as np

from sprank.arrays import Floats, Indices, Ints, groups_of, rows_in, sizes_of, starts_of
from sprank.datasets.batch import Judged
from sprank.datasets.network import NetworkQueries
from sprank.datasets.reach import edges_within
from sprank.engines.caveats import Caveats
from sprank.engines.interface import Ranking, Scored
from sprank.engines.losses import Loss
from sprank.engines.network_inputs import (
    NETWORK_TOLERANCE,
    GraphInputs,
    in_order,
    inputs_of,
    point_of,
    read_only,
    scores_of,
    seeds_of,
)
from sprank.engines.points import Packing
from sprank.errors import InputError
from sprank.kernels.gradient import Slopes
from sprank.kernels.layout import NODE_BLOCKS
from sprank.kernels.network.best import NO_SHORTLISTS, Shortlists, shortlists_for
from sprank.kernels.network.gradient import Derivatives, differentiate, trace_for
from sprank.kernels.network.layout import (
    LOOSE,
    WIDTH,
    Point,
    Wiring,
    lanes_of,
    rows_for,
    walks_for,
)
from sprank.kernels.network.losses import Labels, Tally, grade
from sprank.kernels.network.push import walk
from sprank.kernels.network.rows import weigh_all
from sprank.model.space import Space

_REACHED_AT_ONCE = 1_000_000
"""One call of the kernel reaches about so many nodes, so that a signal need not wait long."""
_FEW_NODES, _MANY_NODES = 50_000, 500_000
"""Below the first, one lane is not worth compiling. Beyond the second, a step meets few nodes."""


class NetworkEngine:
    """It keeps to its space's tolerance, whatever a call asks for: here each digit has its cost."""

    def __init__(self, batch: NetworkQueries, space: Space, loss: Loss) -> None:
        if space.solver == "series":
            raise InputError("--solver series is for queries with graphs of their own.")
        self.batch, self._space, network, model = batch, space, batch.network, space.model
        self._packing = Packing(space)
        self._wiring = Wiring(*map(read_only, network.wiring))
        nodes, node_rows = inputs_of(network.node_features, model, "node")
        edges, _ = inputs_of(network.edge_features, model, "edge")
        of_seeds, seed_rows = inputs_of(batch.seed_features, model, "node")
        self._tables = GraphInputs(nodes, edges, node_rows, seed_rows)
        self._seeds = seeds_of(batch.seed_starts, batch.seeds, batch.seed_is_candidate, of_seeds)
        judged = Judged(*(read_only(getattr(batch.judged, f.name)) for f in fields(Judged)))
        size = len(network.nodes)
        crowds = batch.unjudged_candidates() * (loss.unjudged == "zero")
        margins = loss.margins.against_zero(judged.grades)
        self._labels = Labels(loss.grading(judged), judged.nodes, crowds, margins)
        width = _width_for(space, batch)
        self._walks = walks_for(size, int(np.diff(batch.seed_starts).max()), len(model.hops), width)
        self._tally = Tally(*np.zeros((2, len(judged.nodes) + size + 1)))
        self._trace, self._rows = trace_for(size, width), rows_for(self._wiring)
        self._weighed: tuple[tuple[bytes, bool], Point] | None = None

    @property
    def nbytes(self) -> int:
        network, inputs = self.batch.network, (*self._tables[:2], self._seeds.inputs)
        tables = network.node_features, network.edge_features, self.batch.seed_features
        copies = [
            own.values
            for own, t in zip(inputs, tables, strict=True)
            if own.values.base is not t.values
        ]
        return sum(a.nbytes for a in (*copies, *self._walks[:-1], *self._trace, *self._rows))

    def losses(self, queries: Ints, phis: Floats, tolerance: float) -> Floats:
        out = np.zeros((len(phis), len(queries)))
        for losses, phi in zip(out, phis, strict=True):
            for rows, *_ in self._walk(queries, phi):
                self._grade(queries[rows], losses[rows])
        return out.T

    def gradients(self, queries: Ints, phi: Floats, tolerance: float) -> Floats:
        tables, width, hops = self._tables, len(self._walks.lanes), len(self._space.model.hops)
        by_block = [(len(NODE_BLOCKS), len(rows)) for rows in (tables.node_rows, tables.seed_rows)]
        shapes = *by_block, tables.edges.offsets.shape, (1,), (1,), (hops,)
        by_group = [lanes_of(-(-len(queries) // width), *shape, width=width) for shape in shapes]
        losses, explores = np.zeros(len(queries)), bool((phi == self._space.lower).any())
        for rows, point, _ in self._walk(queries, phi, explores=explores):
            group, out = queries[rows], Derivatives(*(a[rows.start // width] for a in by_group))
            self._grade(group, losses[rows], self._trace.g)
            differentiate(self._wiring, point, self._seeds, group, self._walks, self._trace, out)
        group, at = np.divmod(np.arange(len(queries)), width)
        nodes, seeds, edges, prob, power, by_hop = (a[group, ..., at] for a in by_group)
        by_input = np.empty((len(queries), len(NODE_BLOCKS), nodes.shape[2] + seeds.shape[2]))
        by_input[..., tables.node_rows], by_input[..., tables.seed_rows] = nodes, seeds
        slopes = Slopes(losses, by_input, edges, prob[:, 0], power[:, 0], by_hop)
        return np.column_stack([slopes.loss, self._packing.gradients(phi, slopes)])

    def score(
        self,
        queries: Ints,
        phi: Floats,
        tolerance: float,
        judged_only: bool,
        top: int | None = None,
    ) -> Scored:
        """The rankings have only candidates that score above 0."""
        batch, losses, caveats = self.batch, np.zeros(len(queries)), Caveats()
        counts, size = np.zeros(len(batch.queries), np.int64), len(batch.nodes)
        pieces, best = [(np.empty(0, np.uint32), np.empty(0))], NO_SHORTLISTS
        if not judged_only:
            room = len(self._walks.lanes) * size + _REACHED_AT_ONCE
            best = shortlists_for(len(queries), min(top or size, size), room)
        for rows, _, own in self._walk(queries, phi, best, ranks=True):
            group, caveats = queries[rows], caveats + own
            if len(batch.judged.nodes):
                self._grade(group, losses[rows])
            nodes, scores, counts[group] = (
                self._judged(group) if judged_only else _listed(best, len(group))
            )
            pieces.append((nodes, scores))
        (nodes, scores), starts = map(np.concatenate, zip(*pieces, strict=True)), starts_of(counts)
        nodes, scores = in_order(nodes, scores, starts)
        ranking = Ranking(starts, nodes, scores, batch.grades_of(groups_of(starts), nodes))
        return Scored(ranking.best(top), losses, caveats)

    def _judged(self, group: Ints) -> tuple[Indices, Floats, Ints]:
        """The judged nodes that the walks have reached, their scores, and each query's number."""
        rows, starts = rows_in(self.batch.judged.starts, group)
        at, nodes = groups_of(starts), self.batch.judged.nodes[rows]
        scores = scores_of(self._walks, at, nodes)
        found = scores != 0
        return nodes[found], scores[found], np.bincount(at[found], minlength=len(group))

    def _walk(
        self,
        queries: Ints,
        phi: Floats,
        best: Shortlists = NO_SHORTLISTS,
        explores: bool = False,
        ranks: bool = False,
    ) -> Iterator[tuple[slice, Point, Caveats]]:
        """Yields the rows that have walked, their point, and their caveats.

        Their results last until the next. A loss needs them, so with labels each lane takes one.
        """
        if not len(queries):
            return
        point = self._point(phi, ranks)._replace(explores=explores, ranks=ranks)
        first, most = 0, len(self._walks.lanes) if len(self.batch.judged.nodes) else len(queries)
        while first < len(queries):
            some = queries[first : first + most]
            done, *counts = walk(self._wiring, point, self._seeds, some, self._walks, best)
            yield slice(first, first + done), point, Caveats(*counts)
            first += done

    def _grade(self, group: Ints, out: Floats, by_score: Floats | None = None) -> None:
        by_score = self._trace.g[:0] if by_score is None else by_score
        grade(
            self._wiring, self._seeds, self._labels, group, self._walks, self._tally, out, by_score
        )

    def _point(self, phi: Floats, ranks: bool) -> Point:
        alone = len(self._walks.lanes) == 1
        needs_every_stay = ranks and self._space.stays
        sparse = alone and len(self.batch.nodes) > _MANY_NODES and not needs_every_stay
        if self._weighed and self._weighed[0] == (phi.tobytes(), sparse):
            return self._weighed[1]
        self._weighed, points = None, self._packing.points(phi[None], 0.5)
        tolerance = self._space.tolerance or NETWORK_TOLERANCE
        point = point_of(points, self._tables, self._rows, tolerance, sparse)
        if not alone:
            weigh_all(self._wiring, point)
        self._weighed = (phi.tobytes(), sparse), point
        return point


def _listed(best: Shortlists, queries: int) -> tuple[Indices, Floats, Ints]:
    end = best.starts[queries]
    return best.nodes[:end].copy(), best.scores[:end].copy(), sizes_of(best.starts[: queries + 1])


def _width_for(space: Space, batch: NetworkQueries) -> int:
    """One lane where walks would share few edges. The width changes no result."""
    wiring, nodes, hops = batch.network.wiring, len(batch.nodes), len(space.model.hops) - 1
    if not space.model.hops:
        return 1 if nodes > _MANY_NODES and (space.tolerance or 0) >= LOOSE else WIDTH
    if nodes < _FEW_NODES:
        return WIDTH
    some = np.linspace(0, len(batch.queries) - 1, WIDTH, dtype=np.int64)
    seeds = (batch.seeds[slice(*batch.seed_starts[query : query + 2])] for query in some)
    shared = len(wiring.targets) // WIDTH
    followed = [edges_within(wiring, own, hops, shared) for own in seeds]
    return 1 if np.median(followed) < shared else WIDTH
