"""The exact gradient of each query's loss, from one transposed solve with the same factors.

With g = d loss / d x for the visits x, and u the solution of u = g + (1 - a) P u, the derivative by
pi0 is u, and that by the weight of i -> j is y_i (u_j - (P u)_i). It runs on one lane.
"""

from typing import NamedTuple

import numpy as np

from sprank.arrays import Floats, Ints
from sprank.kernels import elimination, layout, series
from sprank.kernels.compile import inline, kernel
from sprank.kernels.layout import PASS, Features, Graph, Labels, Parameters, Scratch, Topology, Work
from sprank.kernels.losses import query_loss
from sprank.kernels.scores import score, total_of, walk
from sprank.kernels.simd.lanes import Lanes, exp, filled, if_positive, lane, log, maximum
from sprank.kernels.simd.tiles import TILE, correlate
from sprank.kernels.weights import arrival


class Buffers(NamedTuple):
    """Scratch memory for the backward pass."""

    scores: Floats
    d_score: Floats
    d_node: Floats
    """[block, node]: the derivatives by <weights, features>."""
    d_edge: Floats
    sums: Floats
    hop_visits: Floats
    """[hop, node]."""


def buffers_for(
    topology: Topology, features: Features, labels: Labels, hop_weights: int
) -> Buffers:
    tiles, judged = np.diff(topology.starts, axis=0).max(axis=0), len(labels.nodes)
    nodes, edges = (tiles[layout.NODE_TILES] + 1) * TILE, tiles[layout.EDGE_TILES] * TILE
    d_node, widest = (len(layout.NODE_BLOCKS), nodes), max(table.shape[1] for table in features)
    shapes = judged, judged, d_node, edges, (widest, TILE), (hop_weights, nodes)
    return Buffers(*(np.empty(shape) for shape in shapes))


@kernel
def differentiate_queries(
    topology: Topology,
    features: Features,
    params: Parameters,
    scratch: Scratch,
    queries: Ints,
    labels: Labels,
    buffers: Buffers,
    out: layout.Gradients,
) -> None:
    """Fill `out`, a row for each of `queries`."""
    work = layout.work_in(scratch, params.lanes, True)
    d_node, d_edge = buffers.d_node, buffers.d_edge
    for row, query in enumerate(queries):
        graph = layout.graph_at(topology, features, query)
        restart_weight = lane(walk(graph, params, work), 0)
        for block in range(len(d_node)):
            layout.clear(d_node[block, : (len(graph.node_tiles) + 1) * TILE])
        layout.clear(d_edge[len(graph.edges) : len(graph.edge_tiles) * TILE])
        share, _, added = score(graph, params, work)
        out.loss[row] = _backprop_loss(graph, params, work, query, labels, buffers, lane(share, 0))
        if params.stays:
            out.power[row] = _backprop_stay(graph, params, work, added, d_node[layout.STAY])
        if params.floor[0]:
            out.floor[row] = _backprop_floor(graph, params, work)
        for node in range(graph.size):
            work.g[node] = work.adjoint[node]
        if len(params.hops):
            series.differentiate_hops(
                graph, params, work, buffers.hop_visits, d_edge, out.hops[row]
            )
        else:
            out.restart_prob[row] = _backprop_walk(graph, params, work)
        if len(params.hops) or params.has[PASS]:
            out.restart_prob[row] = _backprop_go(graph, params, work, d_node[PASS])
        _backprop_restarts(graph, params, work, restart_weight, d_node[layout.RESTART])
        _backprop_edges(graph, params, work, d_node, d_edge)
        _backprop_features(graph, params, buffers, out, row)


@inline
def _backprop_loss(
    graph: Graph,
    params: Parameters,
    work: Work,
    query: int,
    labels: Labels,
    buffers: Buffers,
    share: float,
) -> float:
    """Return the loss, and set `adjoint` to its derivatives by the scores before normalising."""
    raw, mean = work.score if params.stays else work.mass, 0.0
    judged = range(labels.starts[query], labels.starts[query + 1])
    for place in judged:
        buffers.scores[place] = lane(raw[labels.nodes[place]], 0) * share
        buffers.d_score[place] = 0.0
    loss = query_loss(labels, query, buffers.scores, buffers.d_score, None)
    for place in judged:
        mean += buffers.d_score[place] * buffers.scores[place]
    for node in range(graph.size):
        work.adjoint[node] = -mean * share
    for place in judged:
        work.adjoint[labels.nodes[place]] += buffers.d_score[place] * share
    return loss


@inline
def _backprop_stay(
    graph: Graph, params: Parameters, work: Work, added: Lanes, d_stay: Floats
) -> float:
    """Carry `adjoint` from `score` back to x. Returns the derivative by the power."""
    d_power = filled(work.mass, 0.0)
    for node in range(graph.size):
        d_log, visits = work.adjoint[node] * work.score[node], work.mass[node] + added
        d_stay[node] = lane(d_log, 0)
        d_power += if_positive(visits, d_log * log(visits), 0.0)
        unvisited = filled(work.mass, 0.0)
        if params.power[0] == 1 and not params.exponential and lane(work.stay[node], 0) < 300:
            unvisited = work.adjoint[node] * exp(work.stay[node])  # a weight at 0 may yet reach it
        visited = d_log * params.power[0] / visits
        work.adjoint[node] = if_positive(visits - 1e-250, visited, unvisited)
    return float(lane(d_power, 0))


@inline
def _backprop_floor(graph: Graph, params: Parameters, work: Work) -> float:
    """Each visit raises what the floor adds to all nodes. Returns the derivative by the floor."""
    d_added = total_of(graph, work.adjoint) / float(graph.nodes)
    for node in range(graph.size):
        work.adjoint[node] += d_added * params.floor[0]
    return float(lane(d_added * total_of(graph, work.mass), 0))


@inline
def _backprop_walk(graph: Graph, params: Parameters, work: Work) -> float:
    """Set `adjoint` to u; fill `onward`, `moved` and `y`. Without `pass`, returns d loss / d a."""
    if params.terms:
        series.solve_transposed(graph, params, work)
    else:
        elimination.solve_transposed(graph, params, work)
    per_step, total = 1 / (1 - params.restart_prob[0]), filled(work.g, 0.0)
    for node in range(graph.size):
        if params.has[PASS]:
            per_step = 1 / lane(work.go[node], 0)
            work.moved[node] = (work.adjoint[node] - work.g[node]) * work.mass[node]
        work.onward[node] = (work.adjoint[node] - work.g[node]) * per_step
        work.y[node] = if_positive(work.outflow[node], work.mass[node] / work.hold[node], 0.0)
        total -= work.mass[node] * work.onward[node]
    return float(lane(total, 0))


@inline
def _backprop_go(graph: Graph, params: Parameters, work: Work, d_pass: Floats) -> float:
    """From `moved` to the derivatives by the log odds of a move. Returns the derivative by a."""
    a, total = params.restart_prob[0], 0.0
    for node in range(graph.size):
        go = lane(work.go[node], 0) if params.has[PASS] else 1 - a
        capped = params.has[PASS] and go >= layout.MOST_GO
        d_pass[node] = 0.0 if capped else lane(work.moved[node], 0) * (1 - go)
        total -= d_pass[node]
    return float(total / (a * (1 - a)))


@inline
def _backprop_restarts(
    graph: Graph, params: Parameters, work: Work, total: float, out: Floats
) -> None:
    """The scores ignore the scale of pi0, so its normalisation adds no term."""
    top = filled(work.restart, -np.inf)
    for seed in range(graph.seeds):
        top = maximum(top, work.restart[seed])
    for seed in range(graph.seeds if total > 0 else 0):
        argument, grad = work.restart[seed], work.adjoint[seed] / total
        if params.exponential:
            out[seed] = lane(grad * exp(argument - top), 0)
        else:
            out[seed] = lane(if_positive(0.0 - argument, 0.0, grad), 0)


@inline
def _backprop_edges(
    graph: Graph, params: Parameters, work: Work, d_node: Floats, d_edge: Floats
) -> None:
    """At the kink of the linear link, take the derivative on the side where the weight grows."""
    for edge in range(len(graph.edges)):
        source, target = graph.edges[edge, 0], graph.edges[edge, 1]
        if len(params.hops):
            outflow = work.outflow[source]
            grad = if_positive(outflow, d_edge[edge] - work.moved[source] / outflow, 0.0)
        else:
            grad = work.y[source] * (work.adjoint[target] - work.onward[source])
        if params.exponential:
            grad *= exp(arrival(graph, work, edge) - work.peak[source])
        else:
            grad = if_positive(0.0 - work.source[source] - arrival(graph, work, edge), 0.0, grad)
            d_node[layout.SOURCE, source] += lane(grad, 0)
        d_node[layout.TARGET, target] += lane(grad, 0)
        d_edge[edge] = lane(grad, 0)


@inline
def _backprop_features(
    graph: Graph, params: Parameters, buffers: Buffers, out: layout.Gradients, row: int
) -> None:
    sources, stays = 0 if params.exponential else graph.sources, graph.size if params.stays else 0
    passes = graph.sources if params.has[PASS] else 0
    for block, nodes in enumerate((graph.seeds, sources, graph.size, stays, passes)):
        tiles, d_weight = graph.node_tiles[: -(-nodes // TILE)], out.node_weights[row, block]
        _correlate(tiles, params.node_offsets, buffers.d_node[block], buffers.sums, d_weight)
    d_weight = out.edge_weights[row, layout.EDGE]
    _correlate(graph.edge_tiles, params.edge_offsets, buffers.d_edge, buffers.sums, d_weight)


@inline
def _correlate(
    tiles: layout.Tiles, offsets: Floats, grads: Floats, sums: Floats, out: Floats
) -> None:
    """out[f] = sum over rows of (feature f - its offset) * the row's derivative."""
    for feature in range(len(offsets)):
        for place in range(TILE):
            sums[feature, place] = 0.0
    for tile in range(len(tiles)):
        correlate(tiles, tile, offsets, grads, sums)
    for feature in range(len(offsets)):
        for place in range(TILE):
            out[feature] += sums[feature, place]
    for feature in range(len(offsets), tiles.shape[1]):
        for row in range(len(tiles) * TILE):
            code = int(tiles[row // TILE, feature, row % TILE])
            if code:
                out[code - 1] += grads[row]
