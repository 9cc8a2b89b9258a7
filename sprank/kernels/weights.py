"""From features to the walk's weights: F (equation 2.1) and G (equation 2.2).

An edge's weight is link(source[i] + target[j] + edge[e]), so the paper's edge features, which
repeat those of both ends, are never built.
"""

import numpy as np

from sprank.arrays import Floats
from sprank.kernels import layout
from sprank.kernels.compile import inline
from sprank.kernels.layout import MOST_GO, PASS, SOURCE, TARGET, Graph, Parameters, Work
from sprank.kernels.precision import LEAST_GO, finite_or_nan
from sprank.kernels.simd import lanes
from sprank.kernels.simd.lanes import (
    CHUNK,
    Column,
    Lanes,
    chunked,
    exp,
    filled,
    if_positive,
    maximum,
)
from sprank.kernels.simd.tiles import TILE, project


@inline
def weigh(graph: Graph, params: Parameters, work: Work) -> Lanes:
    """Fill `outflow`, `hold` and `matrix`, and set `mass` to pi0. Returns the sum of F."""
    _project(graph, params, work)
    outflow, hold, matrix = chunked(work.outflow), chunked(work.hold), chunked(work.matrix)
    for chunk in range(graph.size // CHUNK):
        outflow[chunk] = 0.0
    if params.exponential or params.equal_edges:
        _exponential_edges(graph, work)
    else:
        for edge in range(len(graph.edges)):
            argument = work.source[graph.edges[edge, 0]] + arrival(graph, work, edge)
            _add_edge(graph, work, edge, maximum(0.0, argument))
    a = lanes.column(params.restart_prob, params)[0]
    per_step = lanes.repeated(work.y, 1.0 / (1.0 - a))
    if params.has[PASS]:
        for node in range(len(graph.node_tiles) * TILE, graph.size):  # padding beyond the last tile
            work.go[node] = 0.0
        for node in range(graph.size):
            work.go[node] = chance_of_moving(a / (1.0 - a) * exp(0.0 - work.go[node]))
    for chunk in range(graph.size // CHUNK):
        if params.has[PASS]:
            per_step = 1.0 / chunked(work.go)[chunk]
        held = finite_or_nan(if_positive(outflow[chunk], outflow[chunk], 1.0) * per_step)
        hold[chunk], matrix[chunk], chunked(work.mass)[chunk] = held, 0.0 - held, 0.0
    return _restarts(graph, params, work)


@inline
def chance_of_moving(restart_odds: Lanes) -> Lanes:
    """go, from a / (1 - a) exp(-<pass, V>)."""
    go = 1.0 / (1.0 + restart_odds)
    return if_positive(go - MOST_GO, MOST_GO, maximum(LEAST_GO, go))


@inline
def _project(graph: Graph, params: Parameters, work: Work) -> None:
    """<weights, features> for each block, on the nodes where that block is read."""
    tiles, offsets, weights = graph.node_tiles, params.node_offsets, params.node_weights
    for tile in range(len(tiles)):
        if tile * TILE < graph.sources:
            both = weights[SOURCE], weights[TARGET]
            project(tiles, tile, offsets, both, (work.source, work.target))
        else:
            project(tiles, tile, offsets, (weights[TARGET],), (work.target,))
        if tile * TILE < graph.seeds:
            project(tiles, tile, offsets, (weights[layout.RESTART],), (work.restart,))
        if params.stays:
            project(tiles, tile, offsets, (weights[layout.STAY],), (work.stay,))
        if params.has[PASS]:
            project(tiles, tile, offsets, (weights[PASS],), (work.go,))
    of_edges = (params.edge_weights[layout.EDGE],)
    for tile in range(len(graph.edge_tiles) if graph.edge_tiles.shape[1] else 0):
        project(graph.edge_tiles, tile, params.edge_offsets, of_edges, (work.edge,))
    _look_up(graph.edge_tiles, len(params.edge_offsets), of_edges[0], params, work.edge)
    if tiles.shape[1] > len(offsets):
        terms = work.restart, work.source, work.target, work.stay, work.go
        stays, passes = graph.size * params.stays, graph.size * params.has[PASS]
        for block, nodes in enumerate((graph.seeds, graph.sources, graph.size, stays, passes)):
            _look_up(tiles[: -(-nodes // TILE)], len(offsets), weights[block], params, terms[block])


@inline
def _look_up(
    tiles: layout.Tiles, first: int, weights: Floats, params: Parameters, out: Column
) -> None:
    """Add the weights that the features from `first` on name."""
    for feature in range(first, tiles.shape[1]):
        for row in range(len(tiles) * TILE):
            code = int(tiles[row // TILE, feature, row % TILE])
            if code:
                out[row] += lanes.column(weights[code - 1], params)[0]


@inline
def arrival(graph: Graph, work: Work, edge: int) -> Lanes:
    """The part of an edge's argument that differs among the edges of one source."""
    value = work.target[graph.edges[edge, 1]]
    return value + work.edge[edge] if graph.edge_tiles.shape[1] else value


@inline
def _add_edge(graph: Graph, work: Work, edge: int, weight: Lanes) -> None:
    work.outflow[graph.edges[edge, 0]] += weight
    work.matrix[graph.size + edge] = weight


@inline
def _exponential_edges(graph: Graph, work: Work) -> None:
    """The source's term cancels in the row's sum, so the row's `peak` is taken off in its place."""
    for node in range(graph.sources):
        work.peak[node] = -np.inf
    for edge in range(len(graph.edges)):
        source = graph.edges[edge, 0]
        work.peak[source] = maximum(work.peak[source], arrival(graph, work, edge))
    for edge in range(len(graph.edges)):
        argument = arrival(graph, work, edge) - work.peak[graph.edges[edge, 0]]
        _add_edge(graph, work, edge, exp(argument))


@inline
def _restarts(graph: Graph, params: Parameters, work: Work) -> Lanes:
    """Set `mass` to pi0; `restart` keeps the arguments of the link."""
    top, total = filled(work.restart, -np.inf), filled(work.restart, 0.0)
    for seed in range(graph.seeds):
        top = maximum(top, work.restart[seed])
    for seed in range(graph.seeds):
        argument = work.restart[seed]
        work.mass[seed] = exp(argument - top) if params.exponential else maximum(0.0, argument)
        total += work.mass[seed]
    total = finite_or_nan(total)
    share, even = 1.0 / total, 1.0 / graph.seeds + total  # NaN too, if the total is
    for seed in range(graph.seeds):
        work.mass[seed] = if_positive(total, work.mass[seed] * share, even)
    return total
