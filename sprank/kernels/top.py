"""The loss `top`: one minus a smooth NDCG, which spends nothing on hopeless nodes.

With z the logarithms of the scores and k the depth, a node's rank and its discount are

    rank_i = 1/2 + sum over j of sigmoid((z_j - z_i) / 0.1)
    discount = sigmoid((1.25 k - rank) / (0.4 k)) / log2(1 + rank)

Only the best 10 k nodes that score above 0 take part, since the discount is below 1e-9 beyond.
"""

import math

import numpy as np

from sprank.arrays import Floats
from sprank.kernels.compile import allocating_inline, inline

_SHARPNESS = 10


@allocating_inline
def top_loss(grades: Floats, depth: int, scores: Floats, slopes: Floats) -> tuple[float, float]:
    """The DCG that is missed, and the ideal one. The first scores have grades, best first, and any
    others grade 0. Each has been raised to 1 or more."""
    room = min(10 * depth, len(scores))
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
        discount, by_rank = _discount(rank, depth)
        found += grades[members[m]] * discount
        for j in range(count if len(slopes) else 0):
            ahead = strengths[j] / (own + strengths[j])
            slope = grades[members[m]] * by_rank * _SHARPNESS * ahead * (1 - ahead)
            slopes[members[j]] -= slope / scores[members[j]]
            slopes[members[m]] += slope / scores[members[m]]
    return ideal - found, ideal if ideal else 1.0


@inline
def _discount(rank: float, depth: int) -> tuple[float, float]:
    """With its slope by the rank."""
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
