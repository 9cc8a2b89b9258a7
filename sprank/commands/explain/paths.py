"""The likeliest paths from the seeds to a node: the shortest, where a step costs -log(chance)."""

import heapq
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csgraph, csr_array

from sprank.arrays import Floats, Ints

_EDGES_AT_FIRST = 32
_ROUNDING = 1e-9


def likeliest_paths(
    starts: Floats, source: Ints, target: Ints, chances: Floats, node: int, count: int
) -> list[list[int]]:
    """Up to `count` lists of nodes, none twice in one list, the likeliest first.

    `starts` has each node's chance to begin a path. Parallel edges are one step, with the sum of
    their `chances`, which must be below 1.
    """
    root, seeds = len(starts), np.flatnonzero(starts)
    useful = (chances > 0) & (source != node) & (source != target)
    ends = np.append(source[useful], np.full(len(seeds), root)), np.append(target[useful], seeds)
    halved = starts[seeds] / 2  # a cost of 0 would be no edge
    graph = _graph(np.append(chances[useful], halved), *ends, root + 1)
    graph.data = -np.log(graph.data)
    for part, bound in _growing_subgraphs(graph, root, node):
        costs, before = csgraph.yen(part, root, node, count, return_predecessors=True)
        if bound == np.inf or (len(costs) == count and costs[-1] <= bound):
            return [_path_to(row, root, node) for row in before]
    return []


def likeliest_walks(
    starts: Floats,
    source: Ints,
    target: Ints,
    chances: Floats,
    hops: Sequence[float],
    node: int,
    count: int,
) -> list[list[int]]:
    """The same where each length has a weight. Here a node may stand twice in a list.

    It searches back from the node, knowing the best that each number of steps can bring anywhere.
    A best step keeps its path's prospect to the bit, and ties go to the path nearest its end.
    Otherwise rounding would have it list every path of a regular graph.
    """
    into = csr_array((chances, (target, source)), (len(starts),) * 2)
    edges, best = into.tocoo(), np.zeros((len(hops), len(starts)))
    best[0] = starts
    for before, now in itertools.pairwise(best):
        np.maximum.at(now, edges.row, before[edges.col] * edges.data)
    heap = [(-weight * best[k, node], k, [node]) for k, weight in enumerate(hops)]
    heapq.heapify(heap)
    found: list[list[int]] = []
    while heap and heap[0][0] < 0 and len(found) < count:
        prospect, left, path = heapq.heappop(heap)
        if not left:
            found.append(path)
            continue
        for edge in range(*into.indptr[path[0] : path[0] + 2]):
            earlier = int(into.indices[edge])
            kept = best[left - 1, earlier] * into.data[edge] / best[left, path[0]]
            heapq.heappush(heap, (prospect * kept, left - 1, [earlier, *path]))
    return found


def _growing_subgraphs(graph: csr_array, root: int, node: int) -> Iterator[tuple[csr_array, float]]:
    """Parts of the graph, each with every path that costs at most its bound.

    Yen's algorithm searches once for each step of each path, which is slow on the whole graph.
    """
    edges = graph.tocoo()
    there, onward = csgraph.dijkstra(graph, indices=root), csgraph.dijkstra(graph.T, indices=node)
    through = there[edges.row] + edges.data + onward[edges.col]
    bounds = np.sort(through[through < np.inf])
    size, bound = _EDGES_AT_FIRST, 0.0
    while len(bounds) and bound < np.inf:
        bound, size = bounds[size] if size < len(bounds) else np.inf, size * 8
        kept = through < bound + _ROUNDING
        part = _graph(edges.data[kept], edges.row[kept], edges.col[kept], root + 1)
        yield part, bound + _ROUNDING / 2


def _graph(values: Floats, source: Ints, target: Ints, size: int) -> csr_array:
    """With the 32-bit indices that `yen` needs."""
    return csr_array((values, (source.astype(np.int32), target.astype(np.int32))), (size, size))


def _path_to(before: Ints, root: int, node: int) -> list[int]:
    path = [node]
    while before[path[-1]] != root:
        path.append(int(before[path[-1]]))
    return path[::-1]
