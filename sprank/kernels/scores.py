"""The scores of several walks over a batch of queries: the lower level of the paper's method."""

import math

from sprank.arrays import Floats, Indices, Ints
from sprank.kernels import elimination, layout, series
from sprank.kernels.compile import inline, kernel
from sprank.kernels.layout import Features, Graph, Parameters, Scratch, Topology, Work
from sprank.kernels.precision import is_imprecise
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
        unweighted += lane(walk(graph, params, work), 0) <= 0
        share, top = score(graph, params, work)
        if params.score_tolerance < math.inf:
            imprecise += is_imprecise(graph, params, work, lane(share, 0), lane(top, 0))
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
def score(graph: Graph, params: Parameters, work: Work) -> tuple[Lanes, Lanes]:
    """The scores are `score` if the walk stays, else `mass`.

    Returns the share that normalises them, and what has been taken off their logarithms.
    """
    if not params.stays:
        return _share_of(graph, work.mass), filled(work.mass, 0.0)
    power, top = lanes.column(params.power, params)[0], filled(work.mass, -1e308)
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
    sums = filled(chunked(values), 0.0)
    for chunk in range(graph.size // CHUNK):
        sums += chunked(values)[chunk]
    total = chunk_sum(values, sums)
    return lanes.if_positive(total, 1.0 / total, total)
