"""The paper's loss: the sum over pairs of max(worse - better + margin, 0)^2 (equation 3.5)."""

import numpy as np

from sprank.arrays import Floats, Ints
from sprank.kernels.compile import allocating_inline, inline, summing_inline
from sprank.kernels.layout import Grading

_FEW = 128
"""With no more nodes than this on one side, visiting each pair is faster than sorting."""
NEVER_SORTED = 2 * _FEW + 1
"""A query with no more judged nodes always has such a side."""
_MANY_NODES, _MANY_GRADES = 1024, 16
"""Beyond both, one pass with a tree is faster than one for each grade."""


@inline
def hinge(grading: Grading, first: int, end: int, scores: Floats, slopes: Floats) -> float:
    """One query's loss. `slopes` is empty, or zeros that become its slopes."""
    if (
        len(grading.margins) == 1
        and end - first > _MANY_NODES
        and _many_grades(grading, first, end)
    ):
        own = grading.worse[first:end], first, scores[first:end]
        return _by_tree(*own, grading.margins[0, 0], slopes[first:end])
    return by_classes(grading, first, end, scores, slopes, _FEW)


@inline
def by_classes(
    grading: Grading, first: int, end: int, scores: Floats, slopes: Floats, few: int | None
) -> float:
    """Sorts where both sides have more than `few` nodes. With None, sorting is not compiled."""
    total = 0.0
    while grading.worse[first] < end:
        lower = grading.worse[first]
        start, better, lifts = lower, scores[first:lower], slopes[first:lower]
        while start < end:
            stop = grading.class_ends[start]
            margin = grading.margins[grading.classes[first], grading.classes[start]]
            worse, drops = scores[start:stop], slopes[start:stop]
            if few is None or len(better) <= few or len(worse) <= few:
                total += _by_pairs(better, worse, margin, lifts, drops)
            else:
                total += _by_sorting(better, worse, 1.0, margin, lifts)
                if len(drops):
                    _by_sorting(worse, better, -1.0, margin, drops)
            start = stop
        first = lower
    return total


@inline
def _many_grades(grading: Grading, first: int, end: int) -> bool:
    for _ in range(_MANY_GRADES):
        first = grading.worse[first] if first < end else end
    return first < end


@summing_inline
def _by_pairs(better: Floats, worse: Floats, margin: float, lifts: Floats, drops: Floats) -> float:
    total = 0.0
    for i in range(len(better)):
        bar, squares = better[i] - margin, 0.0
        for j in range(len(worse)):
            excess = worse[j] - bar if worse[j] > bar else 0.0
            squares += excess * excess
        total += squares
        if len(lifts):
            lift = 0.0
            for j in range(len(worse)):
                lift += worse[j] - bar if worse[j] > bar else 0.0
            lifts[i] -= 2 * lift
            for j in range(len(worse)):
                drops[j] += 2 * (worse[j] - bar) if worse[j] > bar else 0.0
    return total


@allocating_inline
def _by_sorting(own: Floats, others: Floats, sign: float, margin: float, slopes: Floats) -> float:
    """The sum of max(sign * (other - own) + margin, 0)^2, with its slopes by `own`."""
    bars = np.empty(len(others))
    for j in range(len(others)):
        bars[j] = -sign * others[j]
    bars = bars[np.argsort(bars)]
    # The sums of (bars[k] - bars[j]) and of its square over j < k, built from positive terms only.
    sums, squares = np.empty(len(bars)), np.empty(len(bars))
    sums[0] = squares[0] = total = 0.0
    for k in range(1, len(bars)):
        gap = bars[k] - bars[k - 1]
        sums[k] = sums[k - 1] + k * gap
        squares[k] = squares[k - 1] + gap * (sums[k - 1] + sums[k])
    for i in range(len(own)):
        level = margin - sign * own[i]
        count = count_below(bars, level)
        if count:
            gap = level - bars[count - 1]
            excess = sums[count - 1] + count * gap
            total += squares[count - 1] + gap * (sums[count - 1] + excess)
            if len(slopes):
                slopes[i] -= 2 * sign * excess
    return total


@allocating_inline
def _by_tree(worse: Ints, first: int, scores: Floats, margin: float, slopes: Floats) -> float:
    """For one margin and any number of grades. The second pass gives the worse nodes' slopes."""
    size, rising = len(scores), np.argsort(scores)
    keys, falling = np.empty(size, np.int64), np.empty(size, np.int64)
    for i in range(size):
        keys[i], falling[i] = size + 1 - (worse[i] - first), rising[size - 1 - i]
    total = _against_lower_keys(keys, falling, scores, 1.0, margin, slopes)
    if len(slopes):
        for i in range(size):
            keys[i] = worse[i] - first
        _against_lower_keys(keys, rising, scores, -1.0, margin, slopes)
    return total


@allocating_inline
def _against_lower_keys(
    keys: Ints, order: Ints, scores: Floats, sign: float, margin: float, slopes: Floats
) -> float:
    """As `_by_sorting`, for each node against all with a lower key. Keys begin at 1.

    In `order`, sign * score falls. A node enters a Fenwick tree over the keys once it is above the
    level. A cell has its nodes' number, their least value, and the sums of their heights above
    that and of the squares.
    """
    tree, entered, total = np.zeros((len(keys) + 1, 4)), 0, 0.0
    for i in order:
        level = sign * scores[i] - margin
        while entered < len(order) and sign * scores[order[entered]] > level:
            cell, value, entered = keys[order[entered]], sign * scores[order[entered]], entered + 1
            while cell < len(tree):
                tree[cell, 2], tree[cell, 3] = _heights(tree, cell, value)
                tree[cell, 0], tree[cell, 1] = tree[cell, 0] + 1, value
                cell += cell & -cell
        cell = keys[i] - 1
        while cell:
            excess, squares = _heights(tree, cell, level)
            total += squares
            if len(slopes):
                slopes[i] -= 2 * sign * excess
            cell -= cell & -cell
    return total


@inline
def _heights(tree: Floats, cell: int, level: float) -> tuple[float, float]:
    """A cell's two sums, above a lower level."""
    gap = tree[cell, 1] - level
    excess = tree[cell, 2] + tree[cell, 0] * gap
    return excess, tree[cell, 3] + gap * (tree[cell, 2] + excess)


@inline
def count_below(ordered: Floats, level: float) -> int:
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ordered[middle] < level else (low, middle)
    return low
