"""Whether the scores of a walk on a network may miss their tolerance."""

import math

from sprank.kernels import limits
from sprank.kernels.compile import inline
from sprank.kernels.layout import TARGET
from sprank.kernels.network.layout import (
    EXPANDED,
    LEAST_START,
    LOST,
    SHARE,
    TOP,
    UNPROVEN,
    Point,
    Walks,
    Wiring,
    lanes,
)
from sprank.kernels.network.rows import cell_of, row_of
from sprank.kernels.network.scores import longest_stay
from sprank.kernels.network.weights import FAR, go_of, weight_of
from sprank.kernels.simd.lanes import Lanes, if_positive, lane, maximum


@inline
def count_doubtful(
    wiring: Wiring, point: Point, walks: Walks, queries: int, steepest: Lanes
) -> int:
    """Among the first lanes. `steepest` is the largest score per visit."""
    steps = float(len(point.hops)) if len(point.hops) else 1 / point.least_prob
    if not len(point.hops):  # hops record it as they go, which would slow the sweeps
        for node in walks.reached[: walks.used[0]]:
            if walks.marks[node] & EXPANDED:
                record_lost(point, walks, node, _left(point, walks, node))
    power, count = point.power, 0
    for at in range(queries):
        share, top, slope = walks.by_lane[SHARE, at], walks.by_lane[TOP, at], lane(steepest, at)
        lost = max(walks.by_lane[LOST, at], _lost_by_gains(point, walks, at))
        lost = lost * limits.heaviest(point.hops) + walks.by_lane[UNPROVEN, at]
        error = limits.error_of_found(lost, power, slope)
        error += limits.error_of_rounding(limits.EPSILON, steps, power, top, slope)
        log_stay, nodes = longest_stay(point, walks, at), len(wiring.candidate)
        missed = limits.error_of_missed(lost, power, log_stay, share, nodes)
        if error + missed > point.tolerance:  # only then is a pass over the edges worth its time
            count += error > point.tolerance or _least_visits(wiring, point, walks, at) < lost
    return count


@inline
def record_lost(point: Point, walks: Walks, node: int, left: Lanes) -> None:
    """Only in the lanes that have `left` the node, so that a query's company changes nothing."""
    factor = if_positive(left, lanes(walks.factor, walks)[node], 0.0)
    own = if_positive(factor, limits.lost_at(factor, go_of(point, walks, node)), 0.0)
    lanes(walks.by_lane, walks)[LOST] = maximum(lanes(walks.by_lane, walks)[LOST], own)


@inline
def _lost_by_gains(point: Point, walks: Walks, at: int) -> float:
    """A seed's gain multiplies a weight that may have underflowed, or shrinks those beside it."""
    most = 0.0
    for slot in range(walks.used[1] + 1 if point.exponential else 0):
        most = max(most, abs(walks.seed_terms[TARGET, slot, at]))
    return limits.UNDERFLOW * math.exp(2 * min(most, FAR))


@inline
def _least_visits(wiring: Wiring, point: Point, walks: Walks, at: int) -> float:
    step, found = 1.0, math.inf
    for place, node in enumerate(walks.reached[: walks.used[0]]):
        marks, visits = walks.marks[node], walks.visits[place, at]
        found = min(found, visits) if visits > 0 else found
        if marks & EXPANDED and lane(_left(point, walks, node), at) > 0:
            row = row_of(wiring, point, node)
            for edge in range(row.first, row.end):
                cell, target = cell_of(row, edge), wiring.targets[edge]
                weight = lane(weight_of(point, walks, marks, node, cell, target), at)
                if point.exponential or weight > 0:
                    step = min(step, weight * walks.factor[node, at])
    return limits.least_visits(walks.by_lane[LEAST_START, at], step, found, point.hops)


@inline
def _left(point: Point, walks: Walks, node: int) -> Lanes:
    """Above 0 in the lanes that have left a node."""
    total = abs(lanes(walks.pushed, walks)[node])
    for k in range(len(point.hops) - 1):
        total += lanes(walks.waves[k], walks)[node]
    return total
