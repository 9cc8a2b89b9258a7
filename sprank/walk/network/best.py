"""From all that one query reached, the few candidates that can be among its best."""

from sprank.arrays import Floats, Ints
from sprank.walk.compile import kernel
from sprank.walk.network.layout import Walks, Wiring
from sprank.walk.top import bar_of

NEARLY = 1 - 1e-9
"""A score below this share of another does not tie with it."""


@kernel
def shortlist(
    wiring: Wiring, walks: Walks, barred: Ints, heap: Floats, nodes: Ints, scores: Floats
) -> int:
    """Fill `nodes` and `scores` from the first lane, and return their number.

    `heap` has a 0 for each of the best that are wanted. Near ties stay, and so does a NaN.
    """
    for node in barred:
        walks.scores[node, 0] = 0.0
    found = kept = 0
    for node in walks.reached[: walks.used[0]]:
        nodes[found], scores[found] = node, walks.scores[node, 0]
        found += wiring.candidate[node] & (scores[found] != 0)
    least = bar_of(scores[:found], heap) * NEARLY
    for place in range(found):
        if not scores[place] < least:
            nodes[kept], scores[kept], kept = nodes[place], scores[place], kept + 1
    return kept
