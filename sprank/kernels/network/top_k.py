"""From all that a query reached, the few candidates that can be among its best."""

from typing import Any, NamedTuple

import numpy as np

from sprank.arrays import Floats, Indices, Ints
from sprank.kernels.compile import inline
from sprank.kernels.layout import clear
from sprank.kernels.losses import raise_heap
from sprank.kernels.network.frontier import is_touched, place_of
from sprank.kernels.network.layout import Adjacency, Seeds, Walks

_NEARLY = 1 - 1e-9
"""A score below this share of another does not tie with it."""
NO_NODES = np.empty(0, np.uint32)


class TopK(NamedTuple):
    """Each query's best candidates and those that may tie with them, in no order."""

    k: int
    """How many are wanted. With 0, nothing is listed."""
    heap: Floats
    excluded: Indices
    starts: Ints
    nodes: Indices
    scores: Floats


def top_k_for(queries: int, k: int, room: int) -> TopK:
    rows = np.empty(room, np.uint32), np.empty(room)
    return TopK(k, np.empty(k), NO_NODES, np.zeros(queries + 1, np.int64), *rows)


NO_TOP_K = top_k_for(0, 0, 0)


@inline
def list_top_k(
    graph: Adjacency, seeds: Seeds, query: int, walks: Walks, at: int, out: TopK, number: Any
) -> None:
    """Append one lane's rows to `out`, as the query with this number there. A NaN is kept."""
    for row in range(seeds.starts[query], seeds.starts[query + 1]):
        if not seeds.candidate[row]:
            walks.scores[place_of(walks, seeds.nodes[row]), at] = 0.0
    for node in out.excluded:
        if is_touched(walks, node):
            walks.scores[place_of(walks, node), at] = 0.0
    found = kept = first = out.starts[number]
    heap, least = out.heap[: min(out.k, walks.used[0])], 5e-324
    clear(heap)
    for place in range(walks.used[0]):
        score = walks.scores[place, at]
        if not score < least and graph.candidate[walks.reached[place]]:
            out.nodes[found], out.scores[found], found = walks.reached[place], score, found + 1
            raise_heap(heap, score)
            least = max(heap[0] * _NEARLY, least)
    for row in range(first, found):
        if not out.scores[row] < least:
            out.nodes[kept], out.scores[kept], kept = out.nodes[row], out.scores[row], kept + 1
    out.starts[number + 1] = kept
