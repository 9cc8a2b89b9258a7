"""One query's loss, from the scores of its judged nodes. No loss builds a list of pairs."""

import math

import numpy as np

from sprank.arrays import Floats, Ints
from sprank.errors import InputError
from sprank.kernels.compile import allocating_inline, inline, kernel
from sprank.kernels.hinge import NEVER_SORTED, by_classes, hinge
from sprank.kernels.layout import Grading
from sprank.kernels.top import top_loss

HINGE, PAIRWISE, LISTWISE, TOP_LOSS = range(4)

FLOOR = 1e-9
"""This share of the judged nodes' total is added to each score, which can be 0, before its log."""
_TINY = 1e-100


def grade_queries(grading: Grading, queries: Ints, scores: Floats, out: Floats) -> None:
    """Fill out[row of queries, point] from scores[point, judged node].

    The usual queries have a kernel of their own, which compiles in a fifth of the time.
    """
    if grading.kind != HINGE or _grade_usual(grading, queries, scores, out) < len(queries):
        _grade_others(grading, queries, scores, out)


@kernel
def _grade_usual(grading: Grading, queries: Ints, scores: Floats, out: Floats) -> int:
    """Returns how many those are."""
    count = 0
    for row in range(len(queries)):
        first, end = grading.starts[queries[row]], grading.starts[queries[row] + 1]
        if _is_usual(grading, queries[row]):
            for point in range(out.shape[1]):
                own, no_slopes = scores[point], scores[0, :0]
                loss = by_classes(grading, first, end, own, no_slopes, None) if first < end else 0.0
                out[row, point] = loss
            count += 1
    return count


@kernel
def _grade_others(grading: Grading, queries: Ints, scores: Floats, out: Floats) -> None:
    for row in range(len(queries)):
        for point in range(0 if _is_usual(grading, queries[row]) else out.shape[1]):
            out[row, point] = query_loss(grading, queries[row], scores[point], scores[0, :0])


@inline
def _is_usual(grading: Grading, query: int) -> bool:
    judged = grading.starts[query + 1] - grading.starts[query]
    return bool(grading.kind == HINGE and judged <= NEVER_SORTED)


@inline
def query_loss(grading: Grading, query: int, scores: Floats, slopes: Floats) -> float:
    """`slopes` is empty, or zeros that become the loss's slopes."""
    first, end = grading.starts[query], grading.starts[query + 1]
    if first == end or grading.worse[first] == end:
        return 0.0
    if grading.kind == HINGE:
        return hinge(grading, first, end, scores, slopes)
    return _on_shares(grading, first, end, scores[first:end], slopes[first:end])


@allocating_inline
def _on_shares(grading: Grading, first: int, end: int, scores: Floats, slopes: Floats) -> float:
    """The other losses see only the ratios of scores, once each is raised by the floor."""
    grades, raised = grading.grades[first:end], np.empty(len(scores))
    floor = raise_by_floor(scores, raised)
    if grading.kind == PAIRWISE:
        total, weight = sum_pairs(grades, grading.worse[first:end], first, raised, slopes)
    elif grading.kind == LISTWISE:
        total, weight = _listwise(grades, grading.worse[first:end], first, raised, slopes)
    elif grading.kind == TOP_LOSS:
        total, weight = top_loss(grades, grading.depth, raised, slopes)
    else:
        raise InputError("This loss has no branch in kernels/losses.py. Choose another.")
    through_floor(floor, raised, weight, slopes)
    return total / weight


@inline
def raise_by_floor(scores: Floats, raised: Floats) -> float:
    """Fill `raised`, in units of the floor, and return that."""
    floor = _TINY
    for score in scores:
        floor += FLOOR * score
    for i in range(len(scores)):
        raised[i] = scores[i] / floor + 1
    return floor


@inline
def through_floor(floor: float, raised: Floats, weight: float, slopes: Floats) -> None:
    """Turn a weighted sum's slopes by `raised` into its mean's slopes by the scores."""
    by_floor = 0.0
    for i in range(len(slopes)):
        slopes[i] /= weight
        by_floor -= slopes[i] * (raised[i] - 1)
    for i in range(len(slopes)):
        slopes[i] = (slopes[i] + FLOOR * by_floor) / floor


@inline
def sum_pairs(
    grades: Floats, worse: Ints, first: int, scores: Floats, slopes: Floats
) -> tuple[float, float]:
    """The sum over pairs of log(1 + worse / better) times the grades' gap, and that of the gaps."""
    total = weight = 0.0
    for i in range(len(grades)):
        own, lift = scores[i], 0.0
        for j in range(worse[i] - first, len(grades)):
            gap, both = grades[i] - grades[j], own + scores[j]
            total += gap * math.log(both / own)
            weight += gap
            if len(slopes):
                slopes[j] += gap / both
                lift += gap / both - gap / own
        if len(slopes):
            slopes[i] += lift
    return total, weight


@inline
def _listwise(
    grades: Floats, worse: Ints, first: int, scores: Floats, slopes: Floats
) -> tuple[float, float]:
    """Plackett-Luce with ties: -log of a node's share among itself and all of lower grade.

    Returns the sum, weighted by each node's grade above the query's lowest, and those weights'.
    """
    total = weight = lower = 0.0
    summed = len(grades)
    for i in range(len(grades) - 1, -1, -1):
        while summed > worse[i] - first:
            summed -= 1
            lower += scores[summed]
        gain = grades[i] - grades[-1]
        if gain > 0:
            total += gain * math.log1p(lower / scores[i])
            weight += gain
            if len(slopes):
                slopes[i] = gain / (scores[i] + lower)
    from_better = from_equal = 0.0
    for i in range(len(slopes)):
        if i and grades[i] < grades[i - 1]:
            from_better, from_equal = from_better + from_equal, 0.0
        from_equal += slopes[i]
        slopes[i] = from_better + slopes[i] - (grades[i] - grades[-1]) / scores[i]
    return total, weight
