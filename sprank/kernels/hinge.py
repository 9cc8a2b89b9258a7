"""The paper's loss: the sum over pairs of max(worse - better + margin, 0)^2 (equation 3.5)."""

import numpy as np

from sprank.arrays import Floats, Ints
from sprank.kernels.compile import allocating_inline, inline, summing_inline
from sprank.kernels.layout import Labels, Negatives

_FEW = 128
"""With no more nodes than this on one side, visiting each pair is faster than sorting."""
NEVER_SORTED = 2 * _FEW + 1
"""A query with no more judged nodes always has such a side."""
_MANY_NODES, _MANY_GRADES = 1024, 16
"""Beyond both, one pass with a tree is faster than one for each grade."""


@inline
def hinge(labels: Labels, first: int, end: int, scores: Floats, grads: Floats) -> float:
    """The pairs of one query's judged nodes."""
    one_margin = len(labels.margins) == 1
    if one_margin and end - first > _MANY_NODES and _many_grades(labels, first, end):
        own = labels.worse[first:end], first, scores[first:end]
        return _by_tree(*own, labels.margins[0, 0], grads[first:end])
    return by_classes(labels, first, end, scores, grads, _FEW)


@inline
def by_classes(
    labels: Labels, first: int, end: int, scores: Floats, grads: Floats, few: int | None
) -> float:
    """Sorts where both sides have more than `few` nodes. With None, sorting is not compiled."""
    total = 0.0
    while labels.worse[first] < end:
        lower = labels.worse[first]
        start, better, d_better = lower, scores[first:lower], grads[first:lower]
        while start < end:
            stop = labels.class_ends[start]
            margin = labels.margins[labels.classes[first], labels.classes[start]]
            worse, d_worse = scores[start:stop], grads[start:stop]
            if few is None or len(better) <= few or len(worse) <= few:
                total += _by_pairs(better, worse, margin, d_better, d_worse)
            else:
                total += _by_sorting(better, worse, 1.0, margin, d_better)
                if len(d_worse):
                    _by_sorting(worse, better, -1.0, margin, d_worse)
            start = stop
        first = lower
    return total


@inline
def _many_grades(labels: Labels, first: int, end: int) -> bool:
    for _ in range(_MANY_GRADES):
        first = labels.worse[first] if first < end else end
    return first < end


@summing_inline
def _by_pairs(
    better: Floats, worse: Floats, margin: float, d_better: Floats, d_worse: Floats
) -> float:
    total = 0.0
    for i in range(len(better)):
        bar, squares = better[i] - margin, 0.0
        for j in range(len(worse)):
            excess = worse[j] - bar if worse[j] > bar else 0.0
            squares += excess * excess
        total += squares
        if len(d_better):
            pull = 0.0
            for j in range(len(worse)):
                pull += worse[j] - bar if worse[j] > bar else 0.0
            d_better[i] -= 2 * pull
            for j in range(len(worse)):
                d_worse[j] += 2 * (worse[j] - bar) if worse[j] > bar else 0.0
    return total


@allocating_inline
def _by_sorting(own: Floats, others: Floats, sign: float, margin: float, grads: Floats) -> float:
    """The sum of max(sign * (other - own) + margin, 0)^2, with its derivatives by `own`."""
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
            if len(grads):
                grads[i] -= 2 * sign * excess
    return total


@allocating_inline
def _by_tree(worse: Ints, first: int, scores: Floats, margin: float, grads: Floats) -> float:
    """For one margin and any number of grades. A second pass is for the worse nodes' `grads`."""
    size, rising = len(scores), np.argsort(scores)
    keys, falling = np.empty(size, np.int64), np.empty(size, np.int64)
    for i in range(size):
        keys[i], falling[i] = size + 1 - (worse[i] - first), rising[size - 1 - i]
    total = _against_lower_keys(keys, falling, scores, 1.0, margin, grads)
    if len(grads):
        for i in range(size):
            keys[i] = worse[i] - first
        _against_lower_keys(keys, rising, scores, -1.0, margin, grads)
    return total


@allocating_inline
def _against_lower_keys(
    keys: Ints, order: Ints, scores: Floats, sign: float, margin: float, grads: Floats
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
            if len(grads):
                grads[i] -= 2 * sign * excess
            cell -= cell & -cell
    return total


@inline
def _heights(tree: Floats, cell: int, level: float) -> tuple[float, float]:
    """A cell's two sums, above a lower level."""
    gap = tree[cell, 1] - level
    excess = tree[cell, 2] + tree[cell, 0] * gap
    return excess, tree[cell, 3] + gap * (tree[cell, 2] + excess)


@allocating_inline
def against_negatives(
    grades: Floats, sign: float, scores: Floats, grads: Floats, negatives: Negatives
) -> float:
    """The pairs of a negative and a judged node whose grade has this sign.

    A pair's excess is sign * (the negative's score) - bar, with one bar for each judged node. So a
    negative is counted at the highest bar that it passes, and the counts are then carried down.
    """
    margins, unreached = negatives.margins, negatives.unreached
    bars, size = np.empty(len(grades)), 0
    for i in range(len(grades)):
        bars[size], size = sign * scores[i] - margins[i], size + (sign * grades[i] > 0)
    if not size:
        return 0.0
    bars = bars[np.argsort(bars[:size])]  # `sort` would be one more function to compile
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
            grads[j] += 2 * sign * (below[k] + passed * gap)
    total = moments[-1, 2]
    for k in range(size - 2, -1, -1):
        gap, count, excess = bars[k + 1] - bars[k], moments[k + 1, 0], moments[k + 1, 1]
        moments[k, 0] += count
        moments[k, 1] += excess + gap * count
        moments[k, 2] += moments[k + 1, 2] + gap * (2 * excess + gap * count)
        total += moments[k, 2]
    for i in range(len(grades)):
        if sign * grades[i] > 0:
            grads[i] -= 2 * sign * moments[count_below(bars, sign * scores[i] - margins[i]), 1]
    return float(total)


@inline
def count_below(ordered: Floats, level: float) -> int:
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ordered[middle] < level else (low, middle)
    return low
