"""What the range and the digits of float64 can cost a query's scores.

Visits that underflow are next to nothing, but a holding time, a small power, or hop weights that
leave little else, can make them most of the score.
"""

import math
from typing import Any

from sprank.arrays import Floats
from sprank.kernels.compile import inline
from sprank.kernels.simd.lanes import Lanes, if_positive, maximum

EPSILON = 2.0**-52
UNDERFLOW = 1e-305
LEAST_GO = 1e-100
"""A node's chance of a move is held above 0, so that it can divide."""


@inline
def finite_or_nan(total: Any) -> Any:
    """Dividing by an infinite sum would give shares of 0, and hide the overflow."""
    return total + (total - total)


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
