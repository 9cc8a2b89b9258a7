"""From features to the walk's weights: F (equation 2.1) and G (equation 2.2).

An edge's weight is link(source[i] + target[j] + edge[e]), so the paper's edge features, which
repeat those of both ends, are never built.
"""

import numpy as np

from sprank.walk.compile import part
from sprank.walk.lanes import (
    TILE,
    Lanes,
    column,
    exp,
    filled,
    if_positive,
    maximum,
    project_tile,
)
from sprank.walk.layout import RESTART, SOURCE, STAY, TARGET, Graph, Points, Work


@part
def weigh(graph: Graph, points: Points, work: Work) -> Lanes:
    """Fill `restart`, `weight`, `outflow`, `hold` and `matrix`. Positive where F had weight."""
    _project(graph, points, work)
    for slot in range(graph.slots):
        work.matrix[slot] = 0.0
    for node in range(graph.size):
        work.outflow[node] = 0.0
    if points.exponential or points.equal_edges:
        _exponential_edges(graph, work)
    else:
        _linear_edges(graph, work)
    per_step = 1.0 / (1.0 - column(points.restart_prob, points.lanes)[0])
    for node in range(graph.size):
        outflow = work.outflow[node]
        hold = work.hold[node] = if_positive(outflow, outflow, 1.0) * per_step
        work.matrix[node] -= hold
    return _restarts(graph, points, work)


@part
def _project(graph: Graph, points: Points, work: Work) -> None:
    """<weights, features> for each block, on the nodes where that block is read."""
    offsets, weights = points.node_offsets, points.node_weights
    for index in range(len(graph.node_tiles)):
        tile = graph.node_tiles[index]
        project_tile(tile, offsets, weights[TARGET], work.target, index)
        if index * TILE < graph.sources:
            project_tile(tile, offsets, weights[SOURCE], work.source, index)
        if index * TILE < graph.seeds:
            project_tile(tile, offsets, weights[RESTART], work.restart, index)
        if points.stays:
            project_tile(tile, offsets, weights[STAY], work.stay, index)
    if graph.edge_tiles.shape[1]:
        for index in range(len(graph.edge_tiles)):
            tile = graph.edge_tiles[index]
            project_tile(tile, points.edge_offsets, points.edge_weights, work.edge, index)


@part
def arrival(graph: Graph, work: Work, edge: int) -> Lanes:
    """The part of an edge's argument that differs among the edges of one source."""
    value = work.target[graph.edges[edge, 1]]
    return value + work.edge[edge] if graph.edge_tiles.shape[1] else value


@part
def _add_edge(graph: Graph, work: Work, edge: int, weight: Lanes) -> None:
    source, slot = graph.edges[edge, 0], graph.edges[edge, 2]
    work.weight[edge] = weight
    work.matrix[slot] += weight
    work.outflow[source] += weight


@part
def _linear_edges(graph: Graph, work: Work) -> None:
    for edge in range(len(graph.edges)):
        argument = work.source[graph.edges[edge, 0]] + arrival(graph, work, edge)
        _add_edge(graph, work, edge, maximum(argument, 0.0))


@part
def _exponential_edges(graph: Graph, work: Work) -> None:
    """The source's term cancels in the row's sum, so `source` holds the row's maximum instead."""
    for node in range(graph.sources):
        work.source[node] = -np.inf
    for edge in range(len(graph.edges)):
        source = graph.edges[edge, 0]
        work.source[source] = maximum(work.source[source], arrival(graph, work, edge))
    for edge in range(len(graph.edges)):
        argument = arrival(graph, work, edge) - work.source[graph.edges[edge, 0]]
        _add_edge(graph, work, edge, exp(argument))


@part
def _restarts(graph: Graph, points: Points, work: Work) -> Lanes:
    """Set `mass` to pi0; `restart` keeps the arguments of the link."""
    top, total = filled(work.restart, -np.inf), filled(work.restart, 0.0)
    for seed in range(graph.seeds):
        top = maximum(top, work.restart[seed])
    for seed in range(graph.seeds):
        argument = work.restart[seed]
        work.mass[seed] = exp(argument - top) if points.exponential else maximum(argument, 0.0)
        total += work.mass[seed]
    share = 1.0 / total
    for seed in range(graph.seeds):
        work.mass[seed] = if_positive(total, work.mass[seed] * share, 1.0 / graph.seeds)
    for node in range(graph.seeds, graph.size):
        work.mass[node] = 0.0
    return total
