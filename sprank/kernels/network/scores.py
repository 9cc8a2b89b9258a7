"""From a walk's visits to its scores, and how far an error in the one can move the other."""

import math

from sprank.kernels.compile import inline
from sprank.kernels.layout import STAY
from sprank.kernels.limits import UNDERFLOW
from sprank.kernels.network.layout import LANES, SHARE, TOP, WIDTH, Point, Walks, lanes, residual_of
from sprank.kernels.network.weights import term_of
from sprank.kernels.simd.elementary import fast_exp, fast_log
from sprank.kernels.simd.lanes import Lanes, column, filled, if_positive, maximum, multiply_add


@inline
def floor_of(point: Point) -> float:
    """Fewer visits count as none. Training keeps further from the slow subnormal numbers."""
    return UNDERFLOW if point.ranks else 1e-290


@inline
def score(point: Point, walks: Walks) -> tuple[Lanes, Lanes]:
    """Returns the largest score per visit, and the visits of nodes that have passed on nothing."""
    visits, scores = lanes(walks.visits, walks), lanes(walks.scores, walks)
    total = unsettled = zero = filled(scores, 0.0)
    last, floor = point.hops[-1] if len(point.hops) else 1.0, floor_of(point)
    for place, node in enumerate(walks.reached[: walks.used[0]]):
        pushed = _passed_on(point, walks, node) if walks.marks[node] else zero
        found = pushed + last * residual_of(walks)[node]
        scores[place] = visits[place] = if_positive(floor - found, 0.0, found)
        total, unsettled = total + visits[place], unsettled + if_positive(pushed, 0.0, found)
    steepest = zero + 1.0
    if point.stays:
        total, steepest = _stay(point, walks)
    share = lanes(walks.by_lane, walks)[SHARE] = if_positive(total, 1.0 / total, total)
    for place in range(walks.used[0]):
        scores[place] *= share
    return steepest * share, unsettled


@inline
def _passed_on(point: Point, walks: Walks, node: int) -> Lanes:
    """A node's visits but for its residual."""
    if not len(point.hops):
        return lanes(walks.pushed, walks)[node]
    total = filled(residual_of(walks), 0.0)
    for k in range(len(point.hops) - 1):
        total += point.hops[k] * lanes(walks.waves[k], walks)[node]
    return total


@inline
def _stay(point: Point, walks: Walks) -> tuple[Lanes, Lanes]:
    """Make the scores w x^p, up to a factor. Returns their sum and the largest per visit.

    log and exp are the dear part, so they take whole registers however few the lanes are.
    """
    visits, scores = lanes(walks.visits, walks), lanes(walks.scores, walks)
    registers, whole = -(-walks.used[0] * len(walks.lanes) // WIDTH), column(walks.scores, LANES)
    total, steepest, top = filled(scores, 0.0), filled(scores, 0.0), filled(scores, -1e308)
    for register in range(registers):
        whole[register] = fast_log(whole[register])
    for place, node in enumerate(walks.reached[: walks.used[0]]):
        scores[place] = multiply_add(point.power, scores[place], term_of(point, walks, STAY, node))
        top = if_positive(visits[place], maximum(top, scores[place]), top)
    for place in range(walks.used[0]):
        scores[place] -= top
    for register in range(registers):
        whole[register] = fast_exp(whole[register])
    for place in range(walks.used[0]):
        own = scores[place] = if_positive(visits[place], scores[place], visits[place])
        total, steepest = total + own, maximum(own / visits[place], steepest)
    lanes(walks.by_lane, walks)[TOP] = top
    return total, steepest


@inline
def longest_stay(point: Point, walks: Walks, at: int) -> float:
    """The log of the largest w of any node, or more, in the units of the scores before SHARE."""
    most = 0.0
    for slot in range(walks.used[1] + 1):
        most = max(most, walks.seed_terms[STAY, slot, at])
    return float(point.top_stay + most - walks.by_lane[TOP, at])


@inline
def error_bound(
    point: Point, walks: Walks, at: int, d: float, steepest: float, is_open: bool
) -> float:
    """On the L1 error of the scores w x^p, when x lacks at most d in all. Normalising doubles it.

    For p < 1, concavity and Hoelder's inequality give max(w) n^(1 - p) d^p; if no unvisited node
    can be reached, the slopes give p d max(score / x) too. For p >= 1, the slope at x + d is at
    most e times that at x where x >= p d, and elsewhere at most that at (p + 1) d.
    """
    if not d > 0:
        return 0.0
    p, log_w = point.power, longest_stay(point, walks, at) + math.log(walks.by_lane[SHARE, at])
    if p >= 1:
        return 2 * p * d * (math.e * steepest + math.exp(log_w + (p - 1) * math.log((p + 1) * d)))
    anywhere = math.exp(log_w + (1 - p) * math.log(len(point.rows.places)) + p * math.log(d))
    return 2 * (anywhere if is_open else min(anywhere, p * d * steepest))
