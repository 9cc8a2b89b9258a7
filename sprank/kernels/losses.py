"""One query's loss and its derivatives by the scores, for both engines. No loss lists its pairs.

`grads` is zeros that become those derivatives. Without negatives it may be empty, for the loss
alone. `negatives` is None for a query's own graph, so that their code is not compiled there.
"""

import math

import numpy as np

from sprank.arrays import Floats, Ints
from sprank.errors import InputError
from sprank.kernels.compile import allocating_inline, inline, kernel
from sprank.kernels.hinge import NEVER_SORTED, against_negatives, by_classes, hinge
from sprank.kernels.layout import Labels, Negatives
from sprank.losses import HINGE, LISTWISE, PAIRWISE, TOP

_SMOOTHING, _TINY = 1e-9, 1e-100
"""This share of the scores' total is added to each, since a score can be 0, before its log."""
_SHARPNESS, _TOP_NODES = 10, 10
_TERMS, _BUCKETS_PER_DOUBLING = 12, 4
"""A bucket spans 1/9 of its centre either way, so its series is right to about 1e-13."""
_BUCKETS = _BUCKETS_PER_DOUBLING * (2 + math.ceil(-math.log2(_SMOOTHING)))


def query_losses(labels: Labels, queries: Ints, scores: Floats, out: Floats) -> None:
    """Fill out[row of queries, point] with the losses of scores[point, judged node].

    Short lists under the hinge have a kernel of their own, which compiles in a fifth of the time.
    """
    if labels.kind != HINGE or _short_hinges(labels, queries, scores, out) < len(queries):
        _other_losses(labels, queries, scores, out)


@kernel
def _short_hinges(labels: Labels, queries: Ints, scores: Floats, out: Floats) -> int:
    """Returns how many of the queries it has taken."""
    count = 0
    for row in range(len(queries)):
        first, end = labels.starts[queries[row]], labels.starts[queries[row] + 1]
        if _is_short_hinge(labels, queries[row]):
            for point in range(out.shape[1]):
                own, no_grads = scores[point], scores[0, :0]
                loss = by_classes(labels, first, end, own, no_grads, None) if first < end else 0.0
                out[row, point] = loss
            count += 1
    return count


@kernel
def _other_losses(labels: Labels, queries: Ints, scores: Floats, out: Floats) -> None:
    for row, query in enumerate(queries):
        if not _is_short_hinge(labels, query):
            for point in range(out.shape[1]):
                out[row, point] = query_loss(labels, query, scores[point], scores[0, :0], None)


@inline
def negatives_needed(labels: Labels, query: int, negatives: int) -> int:
    """How many of the best negatives the loss must see singly. Of the rest it needs the mean."""
    if labels.kind == TOP:
        return min(_TOP_NODES * labels.depth + 1, negatives)
    is_linear = labels.kind == LISTWISE and labels.grades[labels.starts[query + 1] - 1] >= 0
    return 0 if is_linear else negatives


@inline
def _is_short_hinge(labels: Labels, query: int) -> bool:
    judged = labels.starts[query + 1] - labels.starts[query]
    return bool(labels.kind == HINGE and judged <= NEVER_SORTED)


@inline
def query_loss(
    labels: Labels, query: int, scores: Floats, grads: Floats, negatives: Negatives | None
) -> float:
    """`scores` and `grads` have the judged nodes at their places in `labels`."""
    first, end = labels.starts[query], labels.starts[query + 1]
    if first == end:
        return 0.0
    stop, highest, lowest = end, labels.grades[first], labels.grades[end - 1]
    if negatives is not None and negatives.size:
        stop, highest, lowest = negatives.end, max(highest, 0.0), min(lowest, 0.0)
    if highest == lowest:
        return 0.0
    own, d_own = scores[first:stop], grads[first:stop]
    if labels.kind != HINGE:
        return _ratio_loss(labels, first, end, own, d_own, negatives)
    loss = hinge(labels, first, end, scores, grads)
    if negatives is not None and negatives.size:
        for sign in (1.0, -1.0):
            loss += against_negatives(labels.grades[first:end], sign, own, d_own, negatives)
    return loss


@allocating_inline
def _ratio_loss(
    labels: Labels, first: int, end: int, scores: Floats, grads: Floats, negatives: Negatives | None
) -> float:
    """The losses that see only the ratios of scores, which are first raised to 1 or more.

    Each returns a sum and the weight that divides it, and puts the sum's derivatives in `grads`.
    Its `scores` and `grads` are the query's own, and begin with rows `first` to `end` of `labels`.
    """
    offset, raised, d_offset = _TINY, np.empty(len(scores)), 0.0
    single, unreached = len(scores), 0
    if negatives is not None and negatives.size:
        single, unreached = len(scores) - 1, negatives.unreached
    for i in range(len(scores)):
        offset += _SMOOTHING * scores[i] * (1 if i < single else unreached)
    for i in range(len(scores)):
        raised[i] = scores[i] / offset + 1
    if labels.kind == PAIRWISE:
        total, weight = _pairwise(labels, first, end, raised, grads, negatives)
    elif labels.kind == LISTWISE:
        total, weight = _listwise(labels, first, end, raised, grads, negatives)
    elif labels.kind == TOP:
        total, weight = _top(labels.grades[first:end], labels.depth, raised[:single], grads)
    else:
        raise InputError("This loss has no branch in kernels/losses.py. Choose another.")
    for i in range(len(grads)):
        grads[i] /= weight
        d_offset -= grads[i] * (raised[i] - 1) * (1 if i < single else unreached)
    for i in range(len(grads)):
        grads[i] = (grads[i] + _SMOOTHING * d_offset) / offset
    return total / weight


@inline
def _pairwise(
    labels: Labels, first: int, end: int, scores: Floats, grads: Floats, negatives: Negatives | None
) -> tuple[float, float]:
    """The sum over pairs of log(1 + worse / better), each weighted by the gap of its grades."""
    grades, worse = labels.grades[first:end], labels.worse[first:end]
    total = weight = 0.0
    for i in range(len(grades)):
        own, d_own = scores[i], 0.0
        for j in range(worse[i] - first, len(grades)):
            gap, both = grades[i] - grades[j], own + scores[j]
            total += gap * math.log(both / own)
            weight += gap
            if len(grads):
                grads[j] += gap / both
                d_own += gap / both - gap / own
        if len(grads):
            grads[i] += d_own
    if negatives is not None and negatives.size:
        total += _bucketed_pairs(grades, scores, grads, negatives.unreached)
        for own in grades:
            weight += abs(own) * negatives.size
    return total, weight


@allocating_inline
def _bucketed_pairs(grades: Floats, scores: Floats, grads: Floats, unreached: int) -> float:
    """The sum of |grade| log((own + other) / the better one) over judged nodes and negatives.

    Negatives are put in buckets, where other = centre (1 + d). Then log(own + other) is a power
    series in d, and a judged node meets only each bucket's sums of the powers of d.
    """
    judged, below_zero, total = len(grades), 0.0, 0.0
    powers, by_power = np.zeros((_BUCKETS, _TERMS + 1)), np.zeros((_BUCKETS, _TERMS + 1))
    for own in grades:
        below_zero += max(-own, 0.0)
    for j in range(judged, len(scores)):
        bucket, term = _bucket_of(scores[j]), float(unreached if j == len(scores) - 1 else 1)
        total -= term * below_zero * math.log(scores[j]) if below_zero else 0.0
        d = scores[j] / _centre(bucket) - 1
        for k in range(_TERMS + 1):
            powers[bucket, k], term = powers[bucket, k] + term, term * d
    for i in range(judged):
        gap, better = abs(grades[i]), grades[i] > 0
        for bucket in range(_BUCKETS if gap else 0):
            if not powers[bucket, 0] and bucket:
                continue
            both = scores[i] + _centre(bucket)
            ratio, term = -_centre(bucket) / both, gap
            total += gap * powers[bucket, 0] * math.log(both / scores[i] if better else both)
            grads[i] -= gap * powers[bucket, 0] / scores[i] * better
            for k in range(_TERMS + 1):
                total -= term * powers[bucket, k] / k if k else 0.0
                grads[i] += term * powers[bucket, k] / both
                by_power[bucket, k], term = by_power[bucket, k] + term / both, term * ratio
    for j in range(judged, len(scores)):
        bucket, grad = _bucket_of(scores[j]), 0.0
        d = scores[j] / _centre(bucket) - 1
        for k in range(_TERMS, -1, -1):
            grad = grad * d + by_power[bucket, k]
        grads[j] += grad - below_zero / scores[j]
    return total


@inline
def _bucket_of(score: float) -> int:
    """For a score from 1 to 1 / _SMOOTHING + 1. Any other, such as NaN, lands in some bucket."""
    fraction, exponent = math.frexp(score)
    place = _BUCKETS_PER_DOUBLING * (exponent - 2) + int(2 * _BUCKETS_PER_DOUBLING * fraction)
    return min(max(place, 0), _BUCKETS - 1)


@inline
def _centre(bucket: int) -> float:
    doublings, step = divmod(bucket, _BUCKETS_PER_DOUBLING)
    return (1 << doublings) * (1 + (step + 0.5) / _BUCKETS_PER_DOUBLING)


@inline
def _listwise(
    labels: Labels, first: int, end: int, scores: Floats, grads: Floats, negatives: Negatives | None
) -> tuple[float, float]:
    """Plackett-Luce with ties: -log of a node's share among itself and all of lower grade.

    Each node is weighted by its grade above the query's lowest.
    """
    grades, worse = labels.grades[first:end], labels.worse[first:end]
    judged, lowest = len(grades), grades[-1]
    total = weight = lower = unjudged = d_below = 0.0
    if negatives is not None and negatives.size:
        lowest = min(lowest, 0.0)
        total, weight, unjudged, d_below = _listwise_negatives(grades, scores, grads, negatives)
    summed = judged
    for i in range(judged - 1, -1, -1):
        while summed > worse[i] - first:
            summed -= 1
            lower += scores[summed]
        gain, rivals = grades[i] - lowest, lower + unjudged * (grades[i] > 0)
        if gain > 0:
            total += gain * math.log1p(rivals / scores[i])
            weight += gain
            if len(grads):
                grads[i] = gain / (scores[i] + rivals)
    from_better = from_equal = from_relevant = 0.0
    for i in range(min(judged, len(grads))):
        if i and grades[i] < grades[i - 1]:
            from_better, from_equal = from_better + from_equal, 0.0
        from_equal += grads[i]
        own = (grades[i] - lowest) / scores[i]
        if len(scores) > judged:
            from_relevant += grads[i] * (grades[i] > 0)
            grads[i] += from_better + d_below * (grades[i] < 0) - own
        else:  # the same sum, in the order that gives stored runs their bits
            grads[i] = from_better + grads[i] - own
    for j in range(judged, len(scores)):
        grads[j] += from_relevant
    return total, weight


@inline
def _listwise_negatives(
    grades: Floats, scores: Floats, grads: Floats, negatives: Negatives
) -> tuple[float, ...]:
    """Sum their terms, weights and scores, and the terms' derivatives by a score of grade < 0."""
    lowest, unreached = min(grades[-1], 0.0), negatives.unreached
    total = weight = unjudged = below_zero = d_below = 0.0
    for i in range(len(grades)):
        below_zero += scores[i] * (grades[i] < 0)
    for j in range(len(grades), len(scores)):
        times = unreached if j == len(scores) - 1 else 1
        unjudged += times * scores[j]
        if lowest:
            total -= times * lowest * math.log1p(below_zero / scores[j])
            weight -= times * lowest
            d_below -= times * lowest / (scores[j] + below_zero)
            grads[j] = lowest / scores[j] - lowest / (scores[j] + below_zero)
    return total, weight, unjudged, d_below


@allocating_inline
def _top(grades: Floats, depth: int, scores: Floats, grads: Floats) -> tuple[float, float]:
    """One minus a smooth NDCG, as the DCG that is missed and the ideal one.

    With z the logarithms of the scores and k the depth, a node's rank and its discount are

        rank_i = 1/2 + sum over j of sigmoid((z_j - z_i) / 0.1)
        discount = sigmoid((1.25 k - rank) / (0.4 k)) / log2(1 + rank)

    Only the best 10 k nodes that score above 0 take part, since the discount is below 1e-9 beyond.
    """
    room = min(_TOP_NODES * depth, len(scores))
    heap = np.ones(room + 1)
    for score in scores:
        raise_heap(heap, score)
    members, strengths, count = np.empty(room + 1, np.int64), np.empty(room), 0
    for i in range(len(scores)):
        members[count], count = i, count + (scores[i] > heap[0])
    for m in range(count):
        strengths[m] = scores[members[m]] ** _SHARPNESS
    ideal = found = 0.0
    for i in range(len(grades)):
        ideal += max(grades[i], 0.0) * _discount(i + 1.0, depth)[0]
    for m in range(count):
        if members[m] >= len(grades) or grades[members[m]] <= 0:
            break
        own, rank = strengths[m], 0.5
        for other in strengths[:count]:
            rank += other / (own + other)
        discount, d_rank = _discount(rank, depth)
        found += grades[members[m]] * discount
        for j in range(count if len(grads) else 0):
            ahead = strengths[j] / (own + strengths[j])
            grad = grades[members[m]] * d_rank * _SHARPNESS * ahead * (1 - ahead)
            grads[members[j]] -= grad / scores[members[j]]
            grads[members[m]] += grad / scores[members[m]]
    return ideal - found, ideal if ideal else 1.0


@inline
def _discount(rank: float, depth: int) -> tuple[float, float]:
    """With its derivative by the rank."""
    inside = 1 / (1 + math.exp(min((rank - 1.25 * depth) / (0.4 * depth), 700.0)))
    log_rank = math.log1p(rank)
    discount = inside * math.log(2) / log_rank
    return discount, -discount * ((1 - inside) / (0.4 * depth) + 1 / (log_rank * (1 + rank)))


@inline
def raise_heap(heap: Floats, score: float) -> None:
    """The heap keeps the largest values that it has met, with the least of them first."""
    if score > heap[0]:
        place, child = 0, 1
        while child < len(heap):
            child += child + 1 < len(heap) and heap[child + 1] < heap[child]
            if heap[child] >= score:
                break
            heap[place], place, child = heap[child], child, 2 * child + 1
        heap[place] = score
