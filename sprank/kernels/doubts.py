"""Whether the scores of a query's own graph may miss their tolerance, in the first lane."""

import math

from sprank.kernels import elimination, limits
from sprank.kernels.compile import inline
from sprank.kernels.layout import Graph, Points, Work
from sprank.kernels.simd.lanes import filled, lane


@inline
def is_doubtful(graph: Graph, points: Points, work: Work, share: float, top: float) -> bool:
    """`share` and `top` are what the scores were scaled by."""
    power, hops = points.power[0], points.hops[:, 0]
    steps = float(len(hops)) if len(hops) else 1 / elimination.least_prob(points)
    lost, step, log_stay = _extremes(graph, points, work)
    by_step = limits.EPSILON
    if len(graph.core) and not len(hops):
        by_step = elimination.least_change(graph, points)
        lost = max(lost, elimination.IGNORED * steps)
    lost *= limits.heaviest(hops)
    scores, found, steepest = work.score if points.stays else work.mass, math.inf, 0.0
    for node in range(graph.size):
        visits = lane(work.mass[node], 0)
        if visits > 0:
            found = min(found, visits)
            steepest = max(steepest, share * lane(scores[node], 0) / max(visits, lost))
    error = limits.error_of_found(lost, power, steepest)
    if limits.least_visits(_least_start(graph, points, work), step, found, hops) < lost:
        error += limits.error_of_missed(lost, power, log_stay, share, graph.size)
    rounding = limits.error_of_rounding(by_step, steps, power, top, steepest)
    return bool(error + rounding > points.score_tolerance)


@inline
def _extremes(graph: Graph, points: Points, work: Work) -> tuple[float, float, float]:
    """The visits that may be lost, the least chance of a step, and the longest stay's log."""
    lost, step, log_stay = limits.UNDERFLOW, 1.0, -math.inf
    for seed in range(graph.seeds):
        log_stay = max(log_stay, lane(work.stay[seed], 0))
    for edge in range(len(graph.edges)):
        source, target = graph.edges[edge, 0], graph.edges[edge, 1]
        weight, hold = work.matrix[graph.size + edge], work.hold[source]
        if points.exponential or lane(weight, 0) > 0:
            go = work.go[source] if points.passes else filled(work.go, 1.0)
            lost = max(lost, lane(limits.lost_at(hold, go), 0))
            step = min(step, lane(weight / hold, 0))
            log_stay = max(log_stay, lane(work.stay[target], 0))
    return lost, step, log_stay if points.stays else 0.0


@inline
def _least_start(graph: Graph, points: Points, work: Work) -> float:
    """Of the entries of pi0 that are above 0, or less."""
    least, most = math.inf, -math.inf
    for seed in range(graph.seeds):
        argument = lane(work.restart[seed], 0)
        if points.exponential or argument > 0:
            least, most = min(least, argument), max(most, argument)
    if least >= most:
        return 1 / graph.seeds
    return (math.exp(least - most) if points.exponential else least / most) / graph.seeds
