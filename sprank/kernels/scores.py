"""The scores of several walks over a batch of queries: the lower level of the paper's method."""

import math

from sprank.arrays import Floats, Indices, Ints
from sprank.kernels import elimination, layout, series
from sprank.kernels.compile import inline, kernel
from sprank.kernels.layout import Features, Graph, Parameters, Scratch, Topology, Work
from sprank.kernels.precision import floor_visits, is_imprecise
from sprank.kernels.simd import lanes
from sprank.kernels.simd.lanes import CHUNK, Column, Lanes, chunk_sum, chunked, filled, lane
from sprank.kernels.simd.tiles import TILE
from sprank.kernels.weights import weigh


@kernel
def score_queries(
    topology: Topology,
    features: Features,
    params: Parameters,
    scratch: Scratch,
    queries: Ints,
    wanted: tuple[Ints, Indices],
    out: Floats,
) -> tuple[int, int]:
    """Fill out[lane, place] with the scores of the `wanted` nodes, given by query in CSR form.

    Returns how many queries, in the first lane, have no restart weight, and imprecise scores.
    """
    work, unweighted, imprecise = layout.work_in(scratch, params.lanes, params.terms > 0), 0, 0
    starts, nodes = wanted
    for query in queries:
        graph = layout.graph_at(topology, features, query)
        unweighted += lane(walk(graph, params, work), 0) <= 0 < graph.seeds
        share, top, added = score(graph, params, work)
        if params.score_tolerance < math.inf:
            scaling = lane(share, 0), lane(top, 0), lane(added, 0)
            imprecise += is_imprecise(graph, params, work, *scaling)
        scores = work.score if params.stays else work.mass
        for place in range(starts[query], starts[query + 1]):
            value = scores[nodes[place]] * share
            for point in range(len(params.lanes)):
                out[point, place] = lane(value, point)
    return unweighted, imprecise


@inline
def walk(graph: Graph, params: Parameters, work: Work) -> Lanes:
    """Set `mass` to the visits, which are proportional to pi. Returns the sum of F."""
    restart_weight = weigh(graph, params, work)
    if len(params.hops):
        series.solve_hops(graph, params, work)
    elif params.terms:
        series.solve(graph, params, work)
    else:
        elimination.solve(graph, params, work)
    return restart_weight


@inline
def score(graph: Graph, params: Parameters, work: Work) -> tuple[Lanes, Lanes, Lanes]:
    """The scores are `score` if the walk stays, else `mass`.

    Returns the share that normalises them, what has been taken off their logarithms, and the visits
    that a floor adds to each node.
    """
    added = zero = filled(work.mass, 0.0)
    if not params.stays:
        return _share_of(graph, work.mass), zero, zero
    if params.floor[0]:
        per_node = lanes.column(params.floor, params)[0] / float(graph.nodes)
        added = floor_visits(per_node, total_of(graph, work.mass))
    power, top = lanes.column(params.power, params)[0], filled(work.mass, -1e308)
    for node in range(len(graph.node_tiles) * TILE, graph.size):  # padding beyond the last tile
        work.stay[node] = 0.0
    for node in range(graph.size):
        visits = work.mass[node] + (added if node < graph.nodes else zero)
        work.score[node] = lanes.multiply_add(power, lanes.log(visits), work.stay[node])
        top = lanes.maximum(top, work.score[node])
    for node in range(graph.size):
        work.score[node], work.stay[node] = lanes.exp(work.score[node] - top), work.stay[node] - top
    return _share_of(graph, work.score), top, added


@inline
def _share_of(graph: Graph, values: Column) -> Lanes:
    """1 over their sum. All are 0 where no hop with a weight can be taken."""
    total = total_of(graph, values)
    return lanes.if_positive(total, 1.0 / total, total)


@inline
def total_of(graph: Graph, values: Column) -> Lanes:
    sums = filled(chunked(values), 0.0)
    for chunk in range(graph.size // CHUNK):
        sums += chunked(values)[chunk]
    return chunk_sum(values, sums)
