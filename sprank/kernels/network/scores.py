"""From a walk's visits to its scores, and how far off those can be."""

import math

from sprank.kernels import precision
from sprank.kernels.compile import inline
from sprank.kernels.layout import STAY, TARGET
from sprank.kernels.network import layout
from sprank.kernels.network.chain import cell_of, row_of
from sprank.kernels.network.floor import add_floor
from sprank.kernels.network.layout import (
    LANES,
    SHARE,
    TOP,
    UNLISTED,
    WIDTH,
    Chain,
    Walks,
    residual_of,
)
from sprank.kernels.network.seeds import FAR, go_of, term_of, weight_of
from sprank.kernels.simd.elementary import fast_exp, fast_log
from sprank.kernels.simd.lanes import (
    Lanes,
    column,
    filled,
    if_positive,
    lane,
    maximum,
    multiply_add,
    no_unrolling,
)


@inline
def negligible_visits(chain: Chain) -> float:
    """Fewer visits count as none. Training keeps further from the slow subnormal numbers."""
    return precision.UNDERFLOW if chain.ranks else 1e-290


@inline
def list_visits(chain: Chain, walks: Walks) -> Lanes:
    """Returns the visits of the nodes that have passed on nothing."""
    visits = column(walks.visits, walks)
    unsettled = zero = filled(visits, 0.0)
    last, least = chain.hops[-1] if len(chain.hops) else 1.0, negligible_visits(chain)
    for place, node in enumerate(walks.reached[: walks.used[0]]):
        pushed = _passed_on(chain, walks, node) if walks.marks[node] else zero
        found = pushed + last * residual_of(walks)[node]
        visits[place] = if_positive(least - found, 0.0, found)
        unsettled += if_positive(pushed, 0.0, found)
    return unsettled


@inline
def score(chain: Chain, walks: Walks) -> Lanes:
    """Returns the largest score per visit."""
    visits, scores = column(walks.visits, walks), column(walks.scores, walks)
    total, steepest = filled(scores, 0.0), filled(scores, 1.0)
    if chain.stays:
        total, steepest = _stay(chain, walks)
    else:
        for place in range(walks.used[0]):
            scores[place], total = visits[place], total + visits[place]
    share = column(walks.by_lane, walks)[SHARE] = if_positive(total, 1.0 / total, total)
    for place in range(walks.used[0]):
        scores[place] *= share
    column(walks.by_lane, walks)[UNLISTED] *= share
    return steepest * share


@inline
def _passed_on(chain: Chain, walks: Walks, node: int) -> Lanes:
    """A node's visits but for its residual."""
    if not len(chain.hops):
        return column(walks.pushed, walks)[node]
    total = filled(residual_of(walks), 0.0)
    for k in range(len(chain.hops) - 1):
        total += chain.hops[k] * column(walks.hop_visits[k], walks)[node]
    return total


@inline
def _stay(chain: Chain, walks: Walks) -> tuple[Lanes, Lanes]:
    """Make the scores w x^p, up to a factor. Returns their sum and the largest per visit.

    log and exp are the expensive part, so they take whole registers however few the lanes are.
    """
    visits, scores = column(walks.visits, walks), column(walks.scores, walks)
    total = steepest = unlisted_times = filled(scores, 0.0)
    log_unlisted, by_lane = filled(scores, -math.inf), column(walks.by_lane, walks)
    if chain.floor.per_node:
        log_unlisted, unlisted_times = add_floor(chain, walks)
    registers, whole = -(-walks.used[0] * len(walks.lanes) // WIDTH), column(walks.scores, LANES)
    top = maximum(log_unlisted, -1e308)
    for register in range(registers):
        whole[register] = fast_log(column(walks.visits, LANES)[register])
    for place, node in enumerate(walks.reached[: walks.used[0]]):
        scores[place] = multiply_add(chain.power, scores[place], term_of(chain, walks, STAY, node))
        top = if_positive(visits[place], maximum(top, scores[place]), top)
    for place in range(walks.used[0]):
        scores[place] -= top
    for register in range(registers):
        whole[register] = fast_exp(whole[register])
    if chain.floor.per_node:
        unlisted = by_lane[UNLISTED] = fast_exp(log_unlisted - top)
        total, steepest = unlisted * unlisted_times, unlisted / by_lane[layout.ADDED]
    for place in range(walks.used[0]):
        own = scores[place] = if_positive(visits[place], scores[place], visits[place])
        total, steepest = total + own, maximum(own / visits[place], steepest)
    by_lane[TOP] = top
    return total, steepest


@inline
def _longest_stay(chain: Chain, walks: Walks, at: int) -> float:
    """The log of the largest w of any node, or more, in the units of the scores before SHARE."""
    most = 0.0
    for slot in range(walks.used[1] + 1):
        most = max(most, walks.seed_terms[STAY, slot, at])
        no_unrolling()
    return float(chain.top_stay + most - walks.by_lane[TOP, at])


@inline
def error_bound(
    chain: Chain, walks: Walks, at: int, d: float, steepest: float, is_open: bool
) -> float:
    """On the L1 error of the scores w x^p, when x lacks at most d in all. Normalising doubles it.

    For p < 1, concavity and Hoelder's inequality give max(w) n^(1 - p) d^p; if no unvisited node
    can be reached, the derivatives give p d max(score / x) too. For p >= 1, the derivative at x + d
    is at most e times that at x where x >= p d, and elsewhere at most that at (p + 1) d.

    With a floor, x includes what that adds, so no node is unvisited.
    """
    if not d > 0:
        return 0.0
    d, is_open = d * _magnified(chain), is_open and not chain.floor.per_node
    p, log_w = chain.power, _longest_stay(chain, walks, at) + math.log(walks.by_lane[SHARE, at])
    if p >= 1:
        return 2 * p * d * (math.e * steepest + math.exp(log_w + (p - 1) * math.log((p + 1) * d)))
    anywhere = math.exp(log_w + (1 - p) * math.log(len(chain.cache.places)) + p * math.log(d))
    return 2 * (anywhere if is_open else min(anywhere, p * d * steepest))


@inline
def _magnified(chain: Chain) -> float:
    """Visits that are lacking also lack in what a floor adds."""
    return 1 + chain.floor.per_node * len(chain.floor.times)


@inline
def count_imprecise(chain: Chain, walks: Walks, queries: int, steepest: Lanes) -> int:
    """How many of the first lanes may miss their tolerance. `steepest` is as `score` gives it."""
    steps = float(len(chain.hops)) if len(chain.hops) else 1 / chain.least_prob
    if not len(chain.hops):  # hops record it as they go, which would slow the sweeps
        for node in walks.reached[: walks.used[0]]:
            if walks.marks[node] & layout.EXPANDED:
                record_lost(chain, walks, node, _departures(chain, walks, node))
    power, count = chain.power, 0
    for at in range(queries):
        share, top, steep = walks.by_lane[SHARE, at], walks.by_lane[TOP, at], lane(steepest, at)
        gain = 0.0  # it multiplies a weight that may have underflowed, or shrinks those beside it
        for slot in range(walks.used[1] + 1 if chain.exponential else 0):
            gain = max(gain, abs(walks.seed_terms[TARGET, slot, at]))
        lost = max(
            walks.by_lane[layout.LOST, at], precision.UNDERFLOW * math.exp(2 * min(gain, FAR))
        )
        lost = lost * precision.heaviest(chain.hops) + walks.by_lane[layout.UNPROVEN, at]
        lost *= _magnified(chain)
        if chain.floor.per_node and not walks.by_lane[layout.VISITS, at]:
            share = 0.0  # any visit that was lost would be all of pi
        error = precision.error_of_found(lost, power, steep)
        error += precision.error_of_rounding(precision.EPSILON, steps, power, top, steep)
        log_stay, nodes = _longest_stay(chain, walks, at), len(chain.graph.candidate)
        missed = precision.error_of_missed(lost, power, log_stay, share, nodes)
        if error + missed > chain.tolerance:  # only then is a pass over the edges worth its time
            count += error > chain.tolerance or _least_visits(chain, walks, at) < lost
    return count


@inline
def record_lost(chain: Chain, walks: Walks, node: int, left: Lanes) -> None:
    """Only in the lanes that have `left` the node, so that no query depends on another."""
    factor = if_positive(left, column(walks.factor, walks)[node], 0.0)
    own = if_positive(factor, precision.lost_at(factor, go_of(chain, walks, node)), 0.0)
    by_lane = column(walks.by_lane, walks)
    by_lane[layout.LOST] = maximum(by_lane[layout.LOST], own)


@inline
def _least_visits(chain: Chain, walks: Walks, at: int) -> float:
    step, found = 1.0, math.inf
    for place, node in enumerate(walks.reached[: walks.used[0]]):
        marks, visits = walks.marks[node], walks.visits[place, at]
        found = min(found, visits) if visits > 0 else found
        if marks & layout.EXPANDED and lane(_departures(chain, walks, node), at) > 0:
            row = row_of(chain, node)
            for edge in range(row.first, row.end):
                cell, target = cell_of(row, edge), chain.graph.targets[edge]
                weight = lane(weight_of(chain, walks, marks, node, cell, target), at)
                if chain.exponential or weight > 0:
                    step = min(step, weight * walks.factor[node, at])
    return precision.least_visits(walks.by_lane[layout.LEAST_START, at], step, found, chain.hops)


@inline
def _departures(chain: Chain, walks: Walks, node: int) -> Lanes:
    """Above 0 in the lanes that have left a node."""
    total = abs(column(walks.pushed, walks)[node])
    for k in range(len(chain.hops) - 1):
        total += column(walks.hop_visits[k], walks)[node]
        no_unrolling()
    return total
