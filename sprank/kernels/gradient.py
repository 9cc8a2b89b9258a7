"""The exact gradient of each query's loss, from one transposed solve with the same factors.

With g the loss's slope by the visits x, and u the solution of u = g + (1 - a) P u, the slope by
pi0 is u, and the slope by the weight of i -> j is y_i (u_j - (P u)_i). It runs on one lane.
"""

from typing import NamedTuple

import numpy as np

from sprank.arrays import Floats, Ints
from sprank.kernels import elimination, hops, layout, series
from sprank.kernels.compile import inline, kernel
from sprank.kernels.layout import Features, Grading, Graph, Points, Scratch, Tiles, Topology, Work
from sprank.kernels.losses import query_loss
from sprank.kernels.scores import Picks, score, walk
from sprank.kernels.simd.lanes import exp, filled, if_positive, lane, log, maximum
from sprank.kernels.simd.tiles import TILE, correlate
from sprank.kernels.weights import arrival


class Slopes(NamedTuple):
    """Each query's loss, and its derivatives by the fields of `Points`. They start at zero."""

    loss: Floats
    node_weights: Floats
    edge_weights: Floats
    restart_prob: Floats
    power: Floats
    hops: Floats


class Tape(NamedTuple):
    """Scratch memory for the way back."""

    scores: Floats
    by_score: Floats
    by_node: Floats
    """[block, node]: the slopes by <weights, features>."""
    by_edge: Floats
    sums: Floats
    waves: Floats
    """[hop, node]."""


def tape_for(topology: Topology, features: Features, picks: Picks, hop_weights: int) -> Tape:
    tiles, judged = np.diff(topology.starts, axis=0).max(axis=0), len(picks.nodes)
    nodes, edges = (tiles[layout.NODE_TILES] + 1) * TILE, tiles[layout.EDGE_TILES] * TILE
    by_node, widest = (len(layout.NODE_BLOCKS), nodes), max(table.shape[1] for table in features)
    shapes = judged, judged, by_node, edges, (widest, TILE), (hop_weights, nodes)
    return Tape(*(np.empty(shape) for shape in shapes))


@kernel
def differentiate_queries(
    topology: Topology,
    features: Features,
    points: Points,
    scratch: Scratch,
    queries: Ints,
    picks: Picks,
    grading: Grading,
    tape: Tape,
    out: Slopes,
) -> None:
    """Fill `out`, a row for each of `queries`."""
    work = layout.work_in(scratch, points.lanes, True)
    for row, query in enumerate(queries):
        graph = layout.graph_at(topology, features, query)
        restart_weight = lane(walk(graph, points, work), 0)
        _clear(graph, tape.by_node, tape.by_edge)
        out.loss[row] = _through_loss(graph, points, work, query, picks, grading, tape)
        if points.stays:
            out.power[row] = _through_stay(graph, points, work, tape.by_node[layout.STAY])
        for node in range(graph.size):
            work.g[node] = work.adjoint[node]
        if len(points.hops):
            hops.differentiate(graph, points, work, tape.waves, tape.by_edge, out.hops[row])
        else:
            out.restart_prob[row] = _through_walk(graph, points, work)
        if len(points.hops) or points.passes:
            out.restart_prob[row] = _through_go(graph, points, work, tape.by_node[layout.PASS])
        _through_restarts(graph, points, work, restart_weight, tape.by_node[layout.RESTART])
        _through_edges(graph, points, work, tape.by_node, tape.by_edge)
        _through_features(graph, points, tape, out, row)


@inline
def _through_loss(
    graph: Graph, points: Points, work: Work, query: int, picks: Picks, grading: Grading, tape: Tape
) -> float:
    """Return the loss, and set `adjoint` to its slopes by the scores before normalising."""
    share, mean = lane(score(graph, points, work)[0], 0), 0.0
    raw = work.score if points.stays else work.mass
    judged = range(picks.starts[query], picks.starts[query + 1])
    for pick in judged:
        tape.scores[pick], tape.by_score[pick] = lane(raw[picks.nodes[pick]], 0) * share, 0.0
    loss = query_loss(grading, query, tape.scores, tape.by_score)
    for pick in judged:
        mean += tape.by_score[pick] * tape.scores[pick]
    for node in range(graph.size):
        work.adjoint[node] = -mean * share
    for pick in judged:
        work.adjoint[picks.nodes[pick]] += tape.by_score[pick] * share
    return loss


@inline
def _clear(graph: Graph, by_node: Floats, by_edge: Floats) -> None:
    for block in range(len(by_node)):
        for node in range((len(graph.node_tiles) + 1) * TILE):
            by_node[block, node] = 0.0
    for edge in range(len(graph.edges), len(graph.edge_tiles) * TILE):
        by_edge[edge] = 0.0


@inline
def _through_stay(graph: Graph, points: Points, work: Work, by_stay: Floats) -> float:
    """Turn `adjoint` from slopes by `score` into slopes by x. Returns the slope by the power."""
    by_power = filled(work.mass, 0.0)
    for node in range(graph.size):
        by_log, visits = work.adjoint[node] * work.score[node], work.mass[node]
        by_stay[node] = lane(by_log, 0)
        by_power += if_positive(visits, by_log * log(visits), 0.0)
        unvisited = filled(work.mass, 0.0)
        if points.power[0] == 1 and not points.exponential and lane(work.stay[node], 0) < 300:
            unvisited = work.adjoint[node] * exp(work.stay[node])  # a weight at 0 may yet reach it
        visited = by_log * points.power[0] / visits
        work.adjoint[node] = if_positive(visits - 1e-250, visited, unvisited)
    return float(lane(by_power, 0))


@inline
def _through_walk(graph: Graph, points: Points, work: Work) -> float:
    """Set `adjoint` to u; fill `onward`, `moved` and `y`. Returns a's slope, without `pass`."""
    if points.terms:
        series.solve_transposed(graph, points, work)
    else:
        elimination.solve_transposed(graph, points, work)
    per_step, total = 1 / (1 - points.restart_prob[0]), filled(work.g, 0.0)
    for node in range(graph.size):
        if points.passes:
            per_step = 1 / lane(work.go[node], 0)
            work.moved[node] = (work.adjoint[node] - work.g[node]) * work.mass[node]
        work.onward[node] = (work.adjoint[node] - work.g[node]) * per_step
        work.y[node] = if_positive(work.outflow[node], work.mass[node] / work.hold[node], 0.0)
        total -= work.mass[node] * work.onward[node]
    return float(lane(total, 0))


@inline
def _through_go(graph: Graph, points: Points, work: Work, by_pass: Floats) -> float:
    """From `moved` to the slopes by the log odds of a move. Returns the slope by a."""
    a, total = points.restart_prob[0], 0.0
    for node in range(graph.size):
        go = lane(work.go[node], 0) if points.passes else 1 - a
        capped = points.passes and go >= layout.MOST_GO
        by_pass[node] = 0.0 if capped else lane(work.moved[node], 0) * (1 - go)
        total -= by_pass[node]
    return float(total / (a * (1 - a)))


@inline
def _through_restarts(graph: Graph, points: Points, work: Work, total: float, out: Floats) -> None:
    """The scores ignore the scale of pi0, so its normalisation adds no term."""
    top = filled(work.restart, -np.inf)
    for seed in range(graph.seeds):
        top = maximum(top, work.restart[seed])
    for seed in range(graph.seeds if total > 0 else 0):
        argument, slope = work.restart[seed], work.adjoint[seed] / total
        if points.exponential:
            out[seed] = lane(slope * exp(argument - top), 0)
        else:
            out[seed] = lane(if_positive(0.0 - argument, 0.0, slope), 0)


@inline
def _through_edges(
    graph: Graph, points: Points, work: Work, by_node: Floats, by_edge: Floats
) -> None:
    """At the kink of the linear link, take the slope on the side where the weight grows."""
    for edge in range(len(graph.edges)):
        source, target = graph.edges[edge, 0], graph.edges[edge, 1]
        if len(points.hops):
            outflow = work.outflow[source]
            slope = if_positive(outflow, by_edge[edge] - work.moved[source] / outflow, 0.0)
        else:
            slope = work.y[source] * (work.adjoint[target] - work.onward[source])
        if points.exponential:
            slope *= exp(arrival(graph, work, edge) - work.peak[source])
        else:
            slope = if_positive(0.0 - work.source[source] - arrival(graph, work, edge), 0.0, slope)
            by_node[layout.SOURCE, source] += lane(slope, 0)
        by_node[layout.TARGET, target] += lane(slope, 0)
        by_edge[edge] = lane(slope, 0)


@inline
def _through_features(graph: Graph, points: Points, tape: Tape, out: Slopes, row: int) -> None:
    sources, stays = 0 if points.exponential else graph.sources, graph.size if points.stays else 0
    passes = graph.sources if points.passes else 0
    for block, nodes in enumerate((graph.seeds, sources, graph.size, stays, passes)):
        tiles, by_weight = graph.node_tiles[: -(-nodes // TILE)], out.node_weights[row, block]
        _correlate(tiles, points.node_offsets, tape.by_node[block], tape.sums, by_weight)
    _correlate(
        graph.edge_tiles, points.edge_offsets, tape.by_edge, tape.sums, out.edge_weights[row]
    )


@inline
def _correlate(tiles: Tiles, offsets: Floats, slopes: Floats, sums: Floats, out: Floats) -> None:
    """out[f] = sum over rows of (feature f - its offset) * the row's slope."""
    for feature in range(len(offsets)):
        for place in range(TILE):
            sums[feature, place] = 0.0
    for tile in range(len(tiles)):
        correlate(tiles, tile, offsets, slopes, sums)
    for feature in range(len(offsets)):
        for place in range(TILE):
            out[feature] += sums[feature, place]
