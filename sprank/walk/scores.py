"""The scores of several walks over a batch of queries: the lower level of the paper's method."""

from typing import NamedTuple

from sprank.arrays import Floats, Indices, Ints
from sprank.walk import elimination, hops, series
from sprank.walk.compile import inline, kernel
from sprank.walk.layout import Features, Graph, Points, Scratch, Topology, Work, graph_at, work_in
from sprank.walk.simd import lanes
from sprank.walk.simd.bunches import added_up
from sprank.walk.simd.lanes import BUNCH, Column, Lanes, bunched, filled, lane
from sprank.walk.simd.tiles import TILE
from sprank.walk.weights import weigh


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
) -> int:
    """Fill out[lane, pick]. Returns how many queries have no restart weight in the first lane."""
    work, unweighted = work_in(scratch, points.lanes, points.terms > 0), 0
    for query in queries:
        graph = graph_at(topology, features, query)
        unweighted += lane(walk(graph, points, work), 0) <= 0
        share = share_of(score(graph, points, work))
        scores = work.score if points.stays else work.mass
        for pick in range(picks.starts[query], picks.starts[query + 1]):
            value = scores[picks.nodes[pick]] * share
            for point in range(len(points.lanes)):
                out[point, pick] = lane(value, point)
    return unweighted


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
def score(graph: Graph, points: Points, work: Work) -> Lanes:
    """Return the sum of the scores before normalising: `score` if the walk stays, else `mass`."""
    if not points.stays:
        return _sum(graph, work.mass)
    power, top = lanes.column(points.power, points.lanes)[0], filled(work.mass, -1e308)
    for node in range(len(graph.node_tiles) * TILE, graph.size):  # padding beyond the last tile
        work.stay[node] = 0.0
    for node in range(graph.size):
        work.score[node] = lanes.multiply_add(power, lanes.log(work.mass[node]), work.stay[node])
        top = lanes.maximum(top, work.score[node])
    for node in range(graph.size):
        work.score[node], work.stay[node] = lanes.exp(work.score[node] - top), work.stay[node] - top
    return _sum(graph, work.score)


@inline
def share_of(total: Lanes) -> Lanes:
    """What normalises the scores. All are 0 where no hop with a weight can be taken."""
    return lanes.if_positive(total, 1.0 / total, total)


@inline
def _sum(graph: Graph, values: Column) -> Lanes:
    total = filled(bunched(values), 0.0)
    for bunch in range(graph.size // BUNCH):
        total += bunched(values)[bunch]
    return added_up(values, total)
