"""The few candidates that can be among a query's best."""

from typing import Any, NamedTuple

import numpy as np

from sprank.arrays import Floats, Indices, Ints
from sprank.kernels.compile import inline
from sprank.kernels.layout import clear
from sprank.kernels.losses import raise_heap
from sprank.kernels.network.floor import is_listed
from sprank.kernels.network.frontier import is_touched, mark, place_of
from sprank.kernels.network.layout import SKIPPED, UNLISTED, Chain, Seeds, Walks

_NEARLY = 1 - 1e-9
"""A score below this share of another does not tie with it."""
NO_NODES = np.empty(0, np.uint32)


class TopK(NamedTuple):
    """Each query's best candidates and those that may tie with them, in no order."""

    k: int
    """How many are wanted. With 0, nothing is listed."""
    heap: Floats
    starts: Ints
    nodes: Indices
    scores: Floats


def top_k_for(queries: int, k: int, room: int) -> TopK:
    rows = np.empty(room, np.uint32), np.empty(room)
    return TopK(k, np.empty(k), np.zeros(queries + 1, np.int64), *rows)


NO_TOP_K = top_k_for(0, 0, 0)


@inline
def list_top_k(
    chain: Chain, seeds: Seeds, query: int, walks: Walks, at: int, out: TopK, number: Any
) -> int:
    """Append one lane's rows to `out`, as the query with this number there. A NaN is kept.

    Returns at least how many unreached nodes it has taken.
    """
    lists, first = seeds.lists, out.starts[number]
    nodes, allows = lists.nodes[lists.starts[query] : lists.starts[query + 1]], lists.allows[query]
    most = len(nodes) if allows else walks.used[0] + len(chain.floor.order)
    heap = out.heap[: min(out.k, most)]
    clear(heap)
    if allows:
        reached = first
        found, least = _list_allowed(chain, walks, at, nodes, out, heap, first)
    else:
        _exclude(seeds, query, nodes, walks, at)
        reached, least = _list_reached(chain, walks, at, out, heap, first)
        found = reached
        if chain.floor.per_node:
            mark(walks, nodes, SKIPPED)
            found, least = _list_unreached(chain, walks, at, out, heap, found, least)
            mark(walks, nodes, 0)
    kept = first
    for row in range(first, found):
        if not out.scores[row] < least:
            out.nodes[kept], out.scores[kept], kept = out.nodes[row], out.scores[row], kept + 1
    out.starts[number + 1] = kept
    return int(found - reached)


@inline
def _list_allowed(
    chain: Chain, walks: Walks, at: int, nodes: Indices, out: TopK, heap: Floats, found: int
) -> tuple[int, float]:
    """From the last node back, which is the order of ties, so only the first k can rank at 0."""
    least = 0.0
    for passed in range(len(nodes)):
        node, score = nodes[len(nodes) - 1 - passed], 0.0
        if chain.floor.per_node and not is_listed(walks, at, node):
            score = walks.by_lane[UNLISTED, at] * chain.floor.times[node]
        elif is_touched(walks, node):
            score = walks.scores[place_of(walks, node), at]
        if not score < least and (score != 0 or passed < out.k):
            out.nodes[found], out.scores[found], found = node, score, found + 1
            raise_heap(heap, score)
            least = heap[0] * _NEARLY
    return found, least


@inline
def _exclude(seeds: Seeds, query: int, denied: Indices, walks: Walks, at: int) -> None:
    for row in range(seeds.starts[query], seeds.starts[query + 1]):
        if not seeds.candidate[row]:
            walks.scores[place_of(walks, seeds.nodes[row]), at] = 0.0
    for node in denied:
        if is_touched(walks, node):
            walks.scores[place_of(walks, node), at] = 0.0


@inline
def _list_reached(
    chain: Chain, walks: Walks, at: int, out: TopK, heap: Floats, found: int
) -> tuple[int, float]:
    least = 5e-324
    for place in range(walks.used[0]):
        score = walks.scores[place, at]
        if not score < least and chain.graph.candidate[walks.reached[place]]:
            out.nodes[found], out.scores[found], found = walks.reached[place], score, found + 1
            raise_heap(heap, score)
            least = max(heap[0] * _NEARLY, least)
    return found, least


@inline
def _list_unreached(
    chain: Chain, walks: Walks, at: int, out: TopK, heap: Floats, found: int, least: float
) -> tuple[int, float]:
    """Go on down the floor's order, with no more than k of any equal score."""
    floor, place = chain.floor, 0
    while place < len(floor.order):
        score = walks.by_lane[UNLISTED, at] * floor.times[floor.order[place]]
        if score < least:
            break
        enough = found + out.k
        for node in floor.order[place : floor.tie_ends[place]]:
            if not (walks.marks[node] & SKIPPED or is_listed(walks, at, node)):
                out.nodes[found], out.scores[found], found = node, score, found + 1
                raise_heap(heap, score)
                if found == enough:
                    break
        place, least = floor.tie_ends[place], max(heap[0] * _NEARLY, least)
    return found, least
