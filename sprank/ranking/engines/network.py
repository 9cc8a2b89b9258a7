"""The engine for a network: the edges are weighed once for a point, and queries walk in eights."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sprank.arrays import Floats, Indices, Ints, groups_of, starts_of
from sprank.errors import InputError
from sprank.graphs.inputs import as_stored, columns, inputs_in
from sprank.graphs.network import NetworkQueries, PlainTable
from sprank.model import SIDES, Model, Side
from sprank.ranking.engines.interface import Ranking, Scored
from sprank.ranking.losses import Loss
from sprank.ranking.metrics import best_first, finite, tied
from sprank.ranking.space import Space
from sprank.walk.gradient import Slopes
from sprank.walk.layout import MOST_GO, NODE_BLOCKS, PASS, SOURCE, STAY, TARGET, Points
from sprank.walk.network.best import shortlist
from sprank.walk.network.gradient import Derivatives, Trace, differentiate
from sprank.walk.network.layout import (
    LOOSE,
    UNWEIGHTED,
    WIDTH,
    Inputs,
    Point,
    Seeds,
    Walks,
    Wiring,
    lanes_of,
    walks_for,
)
from sprank.walk.network.losses import Labels, Tally, grade
from sprank.walk.network.push import walk
from sprank.walk.network.weights import project, weigh

NETWORK_TOLERANCE = 1e-6


class NetworkEngine:
    """It keeps to its space's tolerance, whatever a call asks for: here each digit has its cost."""

    def __init__(self, batch: NetworkQueries, space: Space, loss: Loss) -> None:
        if space.solver == "series":
            raise InputError("--solver series is for queries with graphs of their own.")
        self.batch, self._space, network, model = batch, space, batch.network, space.model
        self._wiring = Wiring(*map(read_only, network.wiring))
        self._nodes, self._node_rows = inputs_of(network.node_features, model, "node")
        self._edges, _ = inputs_of(network.edge_features, model, "edge")
        of_seeds, self._seed_rows = inputs_of(batch.seed_features, model, "node")
        self._seeds = Seeds(batch.seed_starts, batch.seeds, batch.seed_is_candidate, of_seeds)
        judged, size = batch.judged, len(network.nodes)
        crowds = batch.unjudged_candidates() * (loss.unjudged == "zero")
        margins = loss.margins.against_zero(judged.grades)
        self._labels = Labels(loss.grading(judged), judged.nodes, crowds, margins)
        width = _width_for(space, size)
        self._walks = walks_for(size, int(np.diff(batch.seed_starts).max()), len(model.hops), width)
        self._tally = Tally(*np.zeros((2, len(judged.nodes) + size + 1)))
        self._trace = Trace(
            *(lanes_of(*rows, size, width=width) for rows in ((), (2,), (len(NODE_BLOCKS),)))
        )
        self._by_edge = edge_memory(network.wiring)
        self._weighed: tuple[bytes, Point] | None = None

    @property
    def nbytes(self) -> int:
        network, inputs = self.batch.network, (self._nodes, self._edges, self._seeds.inputs)
        tables = network.node_features, network.edge_features, self.batch.seed_features
        copies = [
            own.values
            for own, t in zip(inputs, tables, strict=True)
            if own.values.base is not t.values
        ]
        return sum(a.nbytes for a in (*copies, *self._walks[:-1], *self._trace, self._by_edge))

    def losses(self, queries: Ints, phis: Floats, tolerance: float) -> Floats:
        out = np.zeros((len(phis), len(queries)))
        for losses, phi in zip(out, phis, strict=True):
            for rows, _ in self._walk(queries, phi):
                self._grade(queries[rows], losses[rows])
        return out.T

    def gradients(self, queries: Ints, phi: Floats, tolerance: float) -> Floats:
        node_inputs, edge_inputs = (len(self._space.model.inputs(side)) for side in SIDES)
        hops = len(self._space.model.hops)
        shapes = (), (len(NODE_BLOCKS), node_inputs), (edge_inputs,), (), (), (hops,)
        slopes = Slopes(*(np.zeros((len(queries), *shape)) for shape in shapes))
        tables = self._nodes, self._edges, self._seeds
        by_block = [(len(NODE_BLOCKS), len(rows)) for rows in (self._node_rows, self._seed_rows)]
        for rows, point in self._walk(
            queries, phi, explores=bool((phi == self._space.lower).any())
        ):
            group = queries[rows]
            self._grade(group, slopes.loss[rows], self._trace.g)
            out = Derivatives(
                *(
                    lanes_of(*shape, width=len(self._walks.lanes))
                    for shape in (*by_block, (edge_inputs,), (1,), (1,), (hops,))
                )
            )
            differentiate(self._wiring, point, *tables, group, self._walks, self._trace, out)
            nodes, seeds, edges, prob, power, by_hop = (
                np.moveaxis(a, -1, 0)[: len(group)] for a in out
            )
            slopes.node_weights[rows, :, self._node_rows] = nodes
            slopes.node_weights[rows, :, self._seed_rows] = seeds
            slopes.edge_weights[rows], slopes.hops[rows] = edges, by_hop
            slopes.restart_prob[rows], slopes.power[rows] = prob[:, 0], power[:, 0]
        return np.column_stack([slopes.loss, self._space.gradients(phi, slopes)])

    def score(
        self,
        queries: Ints,
        phi: Floats,
        tolerance: float,
        judged_only: bool,
        top: int | None = None,
    ) -> Scored:
        """The rankings have only candidates that score above 0."""
        batch, losses, unweighted = self.batch, np.zeros(len(queries)), 0
        counts = np.zeros(len(batch.queries), np.int64)
        pieces = [(np.empty(0, np.uint32), np.empty(0))]
        for rows, _ in self._walk(queries, phi):
            self._grade(queries[rows], losses[rows])
            unweighted += int(self._walks.by_lane[UNWEIGHTED].sum())
            for at, query in enumerate(queries[rows].tolist()):
                pieces.append(self._found(query, at, judged_only, top))
                counts[query] = len(pieces[-1][0])
        (nodes, scores), starts = map(np.concatenate, zip(*pieces, strict=True)), starts_of(counts)
        nodes, scores = in_order(nodes, scores, starts)
        ranking = Ranking(starts, nodes, scores, batch.grades_of(groups_of(starts), nodes))
        return Scored(ranking.best(top), losses, unweighted)

    def _found(
        self, query: int, at: int, judged_only: bool, top: int | None
    ) -> tuple[Indices, Floats]:
        """The nodes in a lane that its ranking may need, and their scores."""
        batch, walks = self.batch, self._walks
        if judged_only:
            nodes = batch.judged.nodes[slice(*batch.judged.starts[query : query + 2])]
            scores = scores_of(walks, at, nodes)
            return nodes[scores != 0], scores[scores != 0]
        seeds = slice(*batch.seed_starts[query : query + 2])
        return best_in(
            self._wiring, walks, at, batch.seeds[seeds][~batch.seed_is_candidate[seeds]], top
        )

    def _walk(
        self, queries: Ints, phi: Floats, explores: bool = False
    ) -> Iterator[tuple[slice, Point]]:
        """Walk as many queries at a time as there are lanes. Their results last until the next."""
        if not len(queries):
            return
        point, width = self._point(phi)._replace(explores=explores), len(self._walks.lanes)
        for first in range(0, len(queries), width):
            walk(self._wiring, point, self._seeds, queries[first : first + width], self._walks)
            yield slice(first, first + width), point

    def _grade(self, group: Ints, out: Floats, by_score: Floats | None = None) -> None:
        by_score = self._trace.g[:0] if by_score is None else by_score
        grade(
            self._wiring, self._seeds, self._labels, group, self._walks, self._tally, out, by_score
        )

    def _point(self, phi: Floats) -> Point:
        if self._weighed and self._weighed[0] == phi.tobytes():
            return self._weighed[1]
        self._weighed, points = None, self._space.points(phi[None], 0.5)
        tolerance = self._space.tolerance or NETWORK_TOLERANCE
        tables = self._nodes, self._edges, self._node_rows, self._seed_rows
        point = point_of(points, self._wiring, *tables, tolerance, self._by_edge)
        self._weighed = phi.tobytes(), point
        return point


def _width_for(space: Space, nodes: int) -> int:
    """One lane where walks would share few nodes, as if each hop reached a hundred times as many.

    The width changes no result.
    """
    if space.model.hops:
        return 1 if nodes > 5 * 100 ** (len(space.model.hops) - 1) else WIDTH
    return 1 if nodes > 500_000 and (space.tolerance or 0) >= LOOSE else WIDTH


def edge_memory(wiring: Wiring) -> Floats:
    """For a `Point`'s arguments and weights."""
    return np.zeros((2, -(-len(wiring.targets) // WIDTH) * WIDTH))


def point_of(
    points: Points,
    wiring: Wiring,
    nodes: Inputs,
    edges: Inputs,
    node_rows: Ints,
    seed_rows: Ints,
    tolerance: float,
    by_edge: Floats,
) -> Point:
    """Weigh a graph for the first of `points`. The rows say which table has which node input."""
    size, by_input = len(wiring.candidate), points.node_weights[:, :, 0]
    of_seeds, terms = by_input.take(seed_rows, axis=1), np.zeros((len(NODE_BLOCKS), size))
    steers = bool(of_seeds[SOURCE].any() or of_seeds[TARGET].any())
    # Memory that is never written costs nothing. Under exp, only steering reads `arguments` again.
    weights, arguments = by_edge[0], by_edge[int(steers or not points.exponential)]
    for block, out in zip(by_input[:, node_rows], terms, strict=True):
        if block.any():
            project(nodes, block.copy(), out)
    project(edges, points.edge_weights[:, 0].copy(), arguments)
    if points.equal_edges:
        arguments[:] = 1.0
    point = Point(
        terms,
        arguments,
        weights,
        np.empty(size),
        np.empty(size),
        of_seeds,
        hops=points.hops[:, 0].copy(),
        restart_prob=points.restart_prob.item(),
        least_prob=_least_prob(
            points, terms[PASS].max() if size and points.passes else 0.0, of_seeds[PASS].any()
        ),
        power=points.power.item(),
        top_stay=terms[STAY].max().item() if size else 0.0,
        tolerance=tolerance,
        exponential=points.exponential,
        steers=steers,
        stays=points.stays,
        passes=points.passes,
        explores=False,
    )
    weigh(wiring, point)
    return point


def scores_of(walks: Walks, at: int, nodes: Indices) -> Floats:
    """In one lane."""
    reached = walks.reached[: walks.used[0]]
    places = np.searchsorted(reached, nodes)
    found = places < len(reached)
    found[found] = reached[places[found]] == nodes[found]
    return np.where(found, walks.scores[places, at], 0.0)


def best_in(
    wiring: Wiring, walks: Walks, at: int, barred: Indices, top: int | None
) -> tuple[Indices, Floats]:
    """A lane's best candidates and those that may tie with them, with their scores, in no order."""
    room = int(walks.used[0])
    heap = np.zeros(max(min(top or room, room), 1))
    nodes, scores = np.empty(room, np.uint32), np.empty(room)
    count = shortlist(wiring, walks, at, barred, heap, nodes, scores)
    return nodes[:count].copy(), scores[:count].copy()


def in_order(nodes: Indices, scores: Floats, starts: Ints) -> tuple[Ints, Floats]:
    """Each query's nodes from the best down, and their scores with ties made equal."""
    places, scores = nodes.astype(np.int64), tied(finite(scores), starts)
    order = best_first(scores, places, starts)
    return places[order], scores[order]


def _least_prob(points: Points, top_pass: float, seeds_pass: bool) -> float:
    """The least restart probability of any node, whatever the query."""
    a = points.restart_prob.item()
    if not points.passes:
        return a
    own = a / (a + (1 - a) * math.exp(np.clip(top_pass, -20, 700)))
    return 1 - MOST_GO if seeds_pass else max(own, 1 - MOST_GO)


def inputs_of(table: PlainTable, model: Model, side: Side) -> tuple[Inputs, Ints]:
    """Those of the model's inputs that come from this table, and their places among them all."""
    names, values = inputs_in(table, model, side), table.values
    if not as_stored(table, model, side):
        values = np.empty((len(names), table.starts[-1]))
        for row, column in zip(values, columns(table, model, side), strict=True):
            row[:] = column
    offsets = np.array([model.scale_of(side, name).offset for name in names], np.float64)
    places = np.flatnonzero([name in names for name in model.inputs(side)])
    return Inputs(read_only(values), offsets), places


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """As Ray's shared arrays are, so that one compiled kernel serves everywhere."""
    view = array.view()
    view.flags.writeable = False
    return view
