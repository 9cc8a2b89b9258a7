"""From all that a query reached, the few candidates that can be among its best."""

from typing import NamedTuple

import numpy as np

from sprank.arrays import Floats, Indices, Ints
from sprank.kernels.compile import inline
from sprank.kernels.network.frontier import is_touched, place_of
from sprank.kernels.network.layout import Seeds, Walks, Wiring
from sprank.kernels.top import raise_heap

NEARLY = 1 - 1e-9
"""A score below this share of another does not tie with it."""
NOBODY = np.empty(0, np.uint32)


class Shortlists(NamedTuple):
    """Each query's best candidates and those that may tie with them, in no order."""

    heap: Floats
    """A cell for each of the best that are wanted. Without any, nothing is listed."""
    excluded: Indices
    starts: Ints
    nodes: Indices
    scores: Floats


def shortlists_for(queries: int, top: int, room: int) -> Shortlists:
    rows = np.empty(room, np.uint32), np.empty(room)
    return Shortlists(np.empty(top), NOBODY, np.zeros(queries + 1, np.int64), *rows)


NO_SHORTLISTS = shortlists_for(0, 0, 0)


@inline
def shortlist(
    wiring: Wiring, seeds: Seeds, query: int, walks: Walks, at: int, out: Shortlists, first: int
) -> int:
    """Write one lane's rows from `first` on, and return their end. A NaN is kept."""
    for row in range(seeds.starts[query], seeds.starts[query + 1]):
        if not seeds.candidate[row]:
            walks.scores[place_of(walks, seeds.nodes[row]), at] = 0.0
    for node in out.excluded:
        if is_touched(walks, node):
            walks.scores[place_of(walks, node), at] = 0.0
    heap, found, kept, least = out.heap[: walks.used[0]], first, first, 5e-324
    for cell in range(len(heap)):
        heap[cell] = 0.0
    for place in range(walks.used[0]):
        score = walks.scores[place, at]
        if not score < least and wiring.candidate[walks.reached[place]]:
            out.nodes[found], out.scores[found], found = walks.reached[place], score, found + 1
            raise_heap(heap, score)
            least = max(heap[0] * NEARLY, least)
    for row in range(first, found):
        if not out.scores[row] < least:
            out.nodes[kept], out.scores[kept], kept = out.nodes[row], out.scores[row], kept + 1
    return kept
