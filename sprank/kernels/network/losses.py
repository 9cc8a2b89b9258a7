"""The losses where every unjudged candidate has grade 0, in time linear in the nodes reached.

Those candidates are the *crowd*. Their scores follow the judged nodes' in one array, and its last
entry, a 0, stands for all those that the walk has not reached.
"""

import math
from typing import NamedTuple

import numpy as np

from sprank.arrays import Floats, Indices, Ints
from sprank.errors import InputError
from sprank.kernels.compile import allocating_inline, inline, kernel
from sprank.kernels.hinge import count_below
from sprank.kernels.layout import Grading
from sprank.kernels.losses import (
    FLOOR,
    HINGE,
    LISTWISE,
    PAIRWISE,
    TOP_LOSS,
    query_loss,
    raise_by_floor,
    sum_pairs,
    through_floor,
)
from sprank.kernels.network.frontier import is_touched, place_of, score_of
from sprank.kernels.network.layout import JUDGED, Seeds, Walks, Wiring
from sprank.kernels.top import top_loss

_TERMS, _BINS_PER_DOUBLING = 12, 4
"""A bin spans 1/9 of its centre either way, so its series is right to about 1e-13."""
_BINS = _BINS_PER_DOUBLING * (2 + math.ceil(-math.log2(FLOOR)))


class Labels(NamedTuple):
    grading: Grading
    nodes: Indices
    crowds: Ints
    """The size of each query's crowd: 0 where unjudged nodes are left out."""
    margins: Floats
    """Between each judged node and grade 0."""


class Tally(NamedTuple):
    """Scratch memory: a query's judged nodes have their places in `grading`; its crowd follows."""

    scores: Floats
    slopes: Floats


@kernel
def grade(
    wiring: Wiring,
    seeds: Seeds,
    labels: Labels,
    queries: Ints,
    walks: Walks,
    tally: Tally,
    out: Floats,
    by_score: Floats,
) -> None:
    """Fill out[lane] and, unless it is empty, by_score[place in `reached`, lane]."""
    for at, query in enumerate(queries):
        first, end = labels.grading.starts[query], labels.grading.starts[query + 1]
        if first == end and not len(by_score):
            out[at] = 0.0
            continue
        _set_apart(seeds, labels, query, walks, JUDGED)
        for row in range(first, end):
            tally.scores[row], tally.slopes[row] = score_of(walks, labels.nodes[row], at), 0.0
        last, reached = end, walks.reached[: walks.used[0]]
        for place, node in enumerate(reached[: len(reached) if labels.crowds[query] else 0]):
            tally.scores[last], tally.slopes[last] = walks.scores[place, at], 0.0
            last += _in_crowd(wiring, walks, node) & (walks.scores[place, at] > 0)
        tally.scores[last] = tally.slopes[last] = 0.0
        if labels.crowds[query] and first < end:
            out[at] = _loss(labels, query, tally, last + 1, labels.crowds[query] - (last - end))
        else:
            out[at] = query_loss(labels.grading, query, tally.scores, tally.slopes)
        if len(by_score):
            row = end
            for place, node in enumerate(reached):
                crowded = _in_crowd(wiring, walks, node) & (labels.crowds[query] > 0)
                own = crowded & (walks.scores[place, at] > 0)
                by_score[place, at], row = tally.slopes[row if own else last] * crowded, row + own
            for row in range(first, end):
                if is_touched(walks, labels.nodes[row]):
                    by_score[place_of(walks, labels.nodes[row]), at] = tally.slopes[row]
        _set_apart(seeds, labels, query, walks, 0)


@inline
def _set_apart(seeds: Seeds, labels: Labels, query: int, walks: Walks, mark: int) -> None:
    """Mark, or with 0 unmark, the query's judged nodes and its seeds that are no candidates."""
    for row in range(labels.grading.starts[query], labels.grading.starts[query + 1]):
        walks.marks[labels.nodes[row]] = walks.marks[labels.nodes[row]] & ~JUDGED | mark
    for row in range(seeds.starts[query], seeds.starts[query + 1]):
        if not seeds.candidate[row]:
            walks.marks[seeds.nodes[row]] = walks.marks[seeds.nodes[row]] & ~JUDGED | mark


@inline
def _in_crowd(wiring: Wiring, walks: Walks, node: int) -> bool:
    return bool(wiring.candidate[node] & (walks.marks[node] & JUDGED == 0))


@allocating_inline
def _loss(labels: Labels, query: int, tally: Tally, stop: int, unreached: int) -> float:
    grading = labels.grading
    first, end = grading.starts[query], grading.starts[query + 1]
    grades, scores, slopes = (
        grading.grades[first:end],
        tally.scores[first:stop],
        tally.slopes[first:stop],
    )
    if grades[0] == 0 and grades[-1] == 0:
        return 0.0
    if grading.kind == HINGE:
        loss = query_loss(grading, query, tally.scores, tally.slopes)
        for sign in (1.0, -1.0):
            loss += _hinge(grades, labels.margins[first:end], sign, scores, slopes, unreached)
        return loss
    raised, worse = np.empty(len(scores)), grading.worse[first:end]
    floor = raise_by_floor(scores, raised)
    if grading.kind == PAIRWISE:
        total, weight = sum_pairs(grades, worse, first, raised, slopes)
        total += _pairwise(grades, raised, slopes, unreached)
        for own in grades:
            weight += abs(own) * labels.crowds[query]
    elif grading.kind == LISTWISE:
        total, weight = _listwise(grades, worse, first, raised, slopes, unreached)
    elif grading.kind == TOP_LOSS:
        total, weight = top_loss(grades, grading.depth, raised, slopes)
    else:
        raise InputError(
            "This loss has no branch in kernels/network/losses.py, for a network's unjudged nodes. "
            "Choose another, or use --unjudged skip."
        )
    through_floor(floor, raised, weight, slopes)
    return total / weight


@allocating_inline
def _hinge(
    grades: Floats, margins: Floats, sign: float, scores: Floats, slopes: Floats, unreached: int
) -> float:
    """Between the crowd and the nodes whose grade has this sign.

    A pair's excess is sign * (the crowd's score) - bar, with one bar for each judged node. So each
    of the crowd is counted at the highest bar that it passes, and the counts are then carried down.
    """
    bars, size = np.empty(len(grades)), 0
    for i in range(len(grades)):
        bars[size], size = sign * scores[i] - margins[i], size + (sign * grades[i] > 0)
    if not size:
        return 0.0
    bars = bars[:size]
    bars.sort()
    below, moments = np.zeros(size), np.zeros((size, 3))
    for k in range(1, size):
        below[k] = below[k - 1] + k * (bars[k] - bars[k - 1])
    for j in range(len(grades), len(scores)):
        passed = count_below(bars, sign * scores[j])
        if passed:
            k, times = passed - 1, unreached if j == len(scores) - 1 else 1
            gap = sign * scores[j] - bars[k]
            moments[k, 0] += times
            moments[k, 1] += times * gap
            moments[k, 2] += times * gap * gap
            slopes[j] += 2 * sign * (below[k] + passed * gap)
    total = moments[-1, 2]
    for k in range(size - 2, -1, -1):
        gap, count, excess = bars[k + 1] - bars[k], moments[k + 1, 0], moments[k + 1, 1]
        moments[k, 0] += count
        moments[k, 1] += excess + gap * count
        moments[k, 2] += moments[k + 1, 2] + gap * (2 * excess + gap * count)
        total += moments[k, 2]
    for i in range(len(grades)):
        if sign * grades[i] > 0:
            slopes[i] -= 2 * sign * moments[count_below(bars, sign * scores[i] - margins[i]), 1]
    return float(total)


@inline
def _listwise(
    grades: Floats, worse: Ints, first: int, scores: Floats, slopes: Floats, unreached: int
) -> tuple[float, float]:
    """As `walk.losses` has it, with the crowd among the grade 0. Returns the sum and the weight."""
    judged, lowest = len(grades), min(grades[-1], 0.0)
    total = weight = lower = crowd = negative = from_crowd = 0.0
    for i in range(judged):
        negative += scores[i] * (grades[i] < 0)
    for j in range(judged, len(scores)):
        times = unreached if j == len(scores) - 1 else 1
        crowd += times * scores[j]
        if lowest:
            total -= times * lowest * math.log1p(negative / scores[j])
            weight -= times * lowest
            from_crowd -= times * lowest / (scores[j] + negative)
            slopes[j] = lowest / scores[j] - lowest / (scores[j] + negative)
    summed = judged
    for i in range(judged - 1, -1, -1):
        while summed > worse[i] - first:
            summed -= 1
            lower += scores[summed]
        gain, rivals = grades[i] - lowest, lower + crowd * (grades[i] > 0)
        total += gain * math.log1p(rivals / scores[i])
        weight += gain
        slopes[i] = gain / (scores[i] + rivals)
    from_better = from_equal = from_relevant = 0.0
    for i in range(judged):
        if i and grades[i] < grades[i - 1]:
            from_better, from_equal = from_better + from_equal, 0.0
        from_equal, from_relevant = (
            from_equal + slopes[i],
            from_relevant + slopes[i] * (grades[i] > 0),
        )
        slopes[i] += from_better + from_crowd * (grades[i] < 0) - (grades[i] - lowest) / scores[i]
    for j in range(judged, len(scores)):
        slopes[j] += from_relevant
    return total, weight


@allocating_inline
def _pairwise(grades: Floats, scores: Floats, slopes: Floats, unreached: int) -> float:
    """The sum of |grade| log((own + other) / the better one) over judged nodes and the crowd.

    The crowd is put in bins, where other = centre (1 + d). Then log(own + other) is a power series
    in d, and a judged node meets only each bin's sums of the powers of d.
    """
    judged, negative, total = len(grades), 0.0, 0.0
    powers, by_power = np.zeros((_BINS, _TERMS + 1)), np.zeros((_BINS, _TERMS + 1))
    for own in grades:
        negative += max(-own, 0.0)
    for j in range(judged, len(scores)):
        home, term = _bin_of(scores[j]), float(unreached if j == len(scores) - 1 else 1)
        total -= term * negative * math.log(scores[j]) if negative else 0.0
        d = scores[j] / _centre(home) - 1
        for k in range(_TERMS + 1):
            powers[home, k], term = powers[home, k] + term, term * d
    for i in range(judged):
        gap, better = abs(grades[i]), grades[i] > 0
        for home in range(_BINS if gap else 0):
            if not powers[home, 0] and home:
                continue
            both = scores[i] + _centre(home)
            ratio, term = -_centre(home) / both, gap
            total += gap * powers[home, 0] * math.log(both / scores[i] if better else both)
            slopes[i] -= gap * powers[home, 0] / scores[i] * better
            for k in range(_TERMS + 1):
                total -= term * powers[home, k] / k if k else 0.0
                slopes[i] += term * powers[home, k] / both
                by_power[home, k], term = by_power[home, k] + term / both, term * ratio
    for j in range(judged, len(scores)):
        home, slope = _bin_of(scores[j]), 0.0
        d = scores[j] / _centre(home) - 1
        for k in range(_TERMS, -1, -1):
            slope = slope * d + by_power[home, k]
        slopes[j] += slope - negative / scores[j]
    return total


@inline
def _bin_of(score: float) -> int:
    """For a score from 1 to 1 / FLOOR + 1. Any other, such as NaN, lands in some bin."""
    fraction, exponent = math.frexp(score)
    place = _BINS_PER_DOUBLING * (exponent - 2) + int(2 * _BINS_PER_DOUBLING * fraction)
    return min(max(place, 0), _BINS - 1)


@inline
def _centre(home: int) -> float:
    doublings, step = divmod(home, _BINS_PER_DOUBLING)
    return (1 << doublings) * (1 + (step + 0.5) / _BINS_PER_DOUBLING)
