"""What the range and the digits of float64 can cost a query's scores.

Visits that underflow are next to nothing, but a holding time, a small power, or hop weights that
leave little else, can make them most of the score.
"""

import math
from typing import Any

from sprank.arrays import Floats
from sprank.kernels import elimination
from sprank.kernels.compile import inline
from sprank.kernels.layout import PASS, Graph, Parameters, Work
from sprank.kernels.simd.lanes import Lanes, filled, if_positive, lane, maximum

EPSILON = 2.0**-52
UNDERFLOW = 1e-305
LEAST_GO = 1e-100
"""A node's chance of a move is held above 0, so that it can divide."""


@inline
def finite_or_nan(total: Any) -> Any:
    """Dividing by an infinite sum would give shares of 0, and hide the overflow."""
    return total + (total - total)


@inline
def floor_visits(per_node: Any, total: Lanes) -> Lanes:
    """What a floor adds to each node's visits, of this total. With none, any amount will do."""
    return if_positive(total, maximum(UNDERFLOW, per_node * total), 1.0)


@inline
def lost_at(factor: Lanes, go: Lanes) -> Lanes:
    """The visits that may go astray at a node, where they are multiplied or divided by `factor`."""
    scaled = UNDERFLOW * maximum(1e-15 * maximum(factor, 1.0 / factor), 1.0)
    return maximum(scaled, if_positive(go - LEAST_GO, 0.0, 1e4 * LEAST_GO))


@inline
def heaviest(hops: Floats) -> float:
    """The most by which the hop weights multiply what is lost."""
    most = 1.0
    for weight in hops:
        most = max(most, weight)
    return most


@inline
def least_visits(start: float, step: float, found: float, hops: Floats) -> float:
    """No node has fewer, unless it has none. From the least pi0, chance of a step, and visits."""
    if not len(hops):
        return min(start, found * step)
    least = start
    for k, weight in enumerate(hops):
        if weight:
            least = min(least, min(weight, 1.0) * start * step**k)
    return least


@inline
def error_of_found(lost: float, power: float, steepest: float) -> float:
    """At nodes that have more visits than are lost. `steepest` is the largest score per visit."""
    return 2 * math.e * max(power, 1.0) * lost * steepest if steepest else 0.0


@inline
def error_of_missed(lost: float, power: float, log_stay: float, share: float, nodes: int) -> float:
    """At the others. No score exceeds share * exp(log_stay) * visits^power."""
    if not share:
        return math.inf
    spread = max(1 - power, 0.0) * math.log(nodes)
    return 2 * math.exp(math.log(share) + log_stay + spread + power * math.log(2 * lost))


@inline
def error_of_rounding(
    by_step: float, steps: float, power: float, top: float, steepest: float
) -> float:
    """Errors add up along a walk, and a score is the exp of a sum that is near `top`."""
    of_logs = abs(top) + power * math.log(max(steepest, 1.0)) if steepest else 0.0
    return max(power, 1.0) * by_step * steps + EPSILON * of_logs


@inline
def is_imprecise(
    graph: Graph, params: Parameters, work: Work, share: float, top: float, added: float
) -> bool:
    """Whether a query's own graph may miss its tolerance, in the first lane.

    `share` and `top` are what the scores were scaled by, and a floor has `added` visits.
    """
    power, hops = params.power[0], params.hops[:, 0]
    steps = float(len(hops)) if len(hops) else 1 / elimination.least_prob(params)
    lost, step, log_stay = _extremes(graph, params, work)
    by_step = EPSILON
    if len(graph.core) and not len(hops):
        by_step = elimination.least_change(graph, params)
        lost = max(lost, elimination.IGNORED * steps)
    lost *= heaviest(hops) * (1 + params.floor[0])
    scores, found, steepest = work.score if params.stays else work.mass, math.inf, 0.0
    is_visited = False
    for node in range(graph.nodes):
        is_visited |= lane(work.mass[node], 0) > 0
        visits = lane(work.mass[node], 0) + added
        if visits > 0:
            found = min(found, visits)
            steepest = max(steepest, share * lane(scores[node], 0) / max(visits, lost))
    error = error_of_found(lost, power, steepest)
    if least_visits(_least_start(graph, params, work), step, found, hops) < lost:
        error += error_of_missed(lost, power, log_stay, share * is_visited, graph.size)
    rounding = error_of_rounding(by_step, steps, power, top, steepest)
    return bool(error + rounding > params.score_tolerance)


@inline
def _extremes(graph: Graph, params: Parameters, work: Work) -> tuple[float, float, float]:
    """The visits that may be lost, the least chance of a step, and the longest stay's log."""
    lost, step, log_stay = UNDERFLOW, 1.0, -math.inf
    for seed in range(graph.seeds):
        log_stay = max(log_stay, lane(work.stay[seed], 0))
    for edge in range(len(graph.edges)):
        source, target = graph.edges[edge, 0], graph.edges[edge, 1]
        weight, hold = work.matrix[graph.size + edge], work.hold[source]
        if params.exponential or lane(weight, 0) > 0:
            go = work.go[source] if params.has[PASS] else filled(work.go, 1.0)
            lost = max(lost, lane(lost_at(hold, go), 0))
            step = min(step, lane(weight / hold, 0))
            log_stay = max(log_stay, lane(work.stay[target], 0))
    return lost, step, log_stay if params.stays else 0.0


@inline
def _least_start(graph: Graph, params: Parameters, work: Work) -> float:
    """Of the entries of pi0 that are above 0, or less."""
    least, most = math.inf, -math.inf
    for seed in range(graph.seeds):
        argument = lane(work.restart[seed], 0)
        if params.exponential or argument > 0:
            least, most = min(least, argument), max(most, argument)
    if least >= most:
        return 1 / graph.seeds
    return (math.exp(least - most) if params.exponential else least / most) / graph.seeds
