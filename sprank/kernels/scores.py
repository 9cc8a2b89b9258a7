"""The scores of several walks over a batch of queries: the lower level of the paper's method."""

import math
from typing import NamedTuple

from sprank.arrays import Floats, Indices, Ints
from sprank.kernels import elimination, hops, series
from sprank.kernels.compile import inline, kernel
from sprank.kernels.doubts import is_doubtful
from sprank.kernels.layout import (
    Features,
    Graph,
    Points,
    Scratch,
    Topology,
    Work,
    graph_at,
    work_in,
)
from sprank.kernels.simd import lanes
from sprank.kernels.simd.bunches import added_up
from sprank.kernels.simd.lanes import BUNCH, Column, Lanes, bunched, filled, lane
from sprank.kernels.simd.tiles import TILE
from sprank.kernels.weights import weigh


class Picks(NamedTuple):
    """The nodes whose scores are wanted, query by query."""

    starts: Ints
    nodes: Indices


@kernel
def score_queries(
    topology: Topology,
    features: Features,
    points: Points,
    scratch: Scratch,
    queries: Ints,
    picks: Picks,
    out: Floats,
) -> tuple[int, int]:
    """Fill out[lane, pick].

    Returns how many queries, in the first lane, have no restart weight, and doubtful scores.
    """
    work, unweighted, doubtful = work_in(scratch, points.lanes, points.terms > 0), 0, 0
    for query in queries:
        graph = graph_at(topology, features, query)
        unweighted += lane(walk(graph, points, work), 0) <= 0
        share, top = score(graph, points, work)
        if points.score_tolerance < math.inf:
            doubtful += is_doubtful(graph, points, work, lane(share, 0), lane(top, 0))
        scores = work.score if points.stays else work.mass
        for pick in range(picks.starts[query], picks.starts[query + 1]):
            value = scores[picks.nodes[pick]] * share
            for point in range(len(points.lanes)):
                out[point, pick] = lane(value, point)
    return unweighted, doubtful


@inline
def walk(graph: Graph, points: Points, work: Work) -> Lanes:
    """Set `mass` to the visits, which are proportional to pi. Returns the sum of F."""
    restart_weight = weigh(graph, points, work)
    if len(points.hops):
        hops.solve(graph, points, work)
    elif points.terms:
        series.solve(graph, points, work)
    else:
        elimination.solve(graph, points, work)
    return restart_weight


@inline
def score(graph: Graph, points: Points, work: Work) -> tuple[Lanes, Lanes]:
    """The scores are `score` if the walk stays, else `mass`.

    Returns the share that normalises them, and what has been taken off their logarithms.
    """
    if not points.stays:
        return _share_of(graph, work.mass), filled(work.mass, 0.0)
    power, top = lanes.column(points.power, points.lanes)[0], filled(work.mass, -1e308)
    for node in range(len(graph.node_tiles) * TILE, graph.size):  # padding beyond the last tile
        work.stay[node] = 0.0
    for node in range(graph.size):
        work.score[node] = lanes.multiply_add(power, lanes.log(work.mass[node]), work.stay[node])
        top = lanes.maximum(top, work.score[node])
    for node in range(graph.size):
        work.score[node], work.stay[node] = lanes.exp(work.score[node] - top), work.stay[node] - top
    return _share_of(graph, work.score), top


@inline
def _share_of(graph: Graph, values: Column) -> Lanes:
    """1 over their sum. All are 0 where no hop with a weight can be taken."""
    sums = filled(bunched(values), 0.0)
    for bunch in range(graph.size // BUNCH):
        sums += bunched(values)[bunch]
    total = added_up(values, sums)
    return lanes.if_positive(total, 1.0 / total, total)
