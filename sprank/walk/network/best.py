"""From all that a query reached, the few candidates that can be among its best."""

from sprank.arrays import Floats, Indices
from sprank.walk.compile import kernel
from sprank.walk.network.frontier import is_touched, place_of
from sprank.walk.network.layout import Walks, Wiring
from sprank.walk.top import raise_heap

NEARLY = 1 - 1e-9
"""A score below this share of another does not tie with it."""


@kernel
def shortlist(
    wiring: Wiring,
    walks: Walks,
    at: int,
    barred: Indices,
    heap: Floats,
    nodes: Indices,
    scores: Floats,
) -> int:
    """Fill `nodes` and `scores` from one lane, and return their number.

    `heap` has a 0 for each of the best that are wanted. Near ties stay, and so does a NaN.
    """
    for node in barred:
        if is_touched(walks, node):
            walks.scores[place_of(walks, node), at] = 0.0
    found, kept, least = 0, 0, 5e-324
    for place, node in enumerate(walks.reached[: walks.used[0]]):
        score = walks.scores[place, at]
        if not score < least and wiring.candidate[node]:
            nodes[found], scores[found], found = node, score, found + 1
            raise_heap(heap, score)
            least = max(heap[0] * NEARLY, least)
    for place in range(found):
        if not scores[place] < least:
            nodes[kept], scores[kept], kept = nodes[place], scores[place], kept + 1
    return kept
