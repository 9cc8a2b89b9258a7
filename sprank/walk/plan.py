"""Choose each graph's elimination order once, and record it as index arrays.

Only a graph's weights change between steps, so a solve can replay the record without a branch.
Eliminating a node joins each of its in-neighbours to each out-neighbour, so the nodes with the
smallest in-degree x out-degree go first. What is too well connected stays as the *core*.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sprank.walk.compile import allocating_part, kernel, part
from sprank.walk.lanes import TILE
from sprank.walk.layout import (
    BACKWARD,
    CORE,
    EDGE_TILES,
    EDGES,
    FORWARD,
    LINKS,
    NODE_TILES,
    NODES,
    SEEDS,
    SLOTS,
    SOURCES,
    UPDATES,
    Indices,
    Ints,
    Topology,
)

_DEAREST = 16
"""Above this in-degree x out-degree, iterating over a node is cheaper than eliminating it."""
_SMALL_CORE = 20
"""So few nodes are eliminated whatever joins them."""
_OUT, _IN = 0, 1
_NONE = -1


class _Matrix(NamedTuple):
    """A sparse pattern that grows. Index 0 of a pair is for out-edges, and 1 for in-edges."""

    ends: NDArray[np.int32]
    """[entry, (target, source)]."""
    following: NDArray[np.int32]
    """[entry, 2]: the next entry with the same source, and with the same target."""
    first: NDArray[np.int32]
    degree: NDArray[np.int32]
    """[node, 2], among the nodes that are left."""
    gone: NDArray[np.int32]
    table: NDArray[np.int32]
    """Entries by a hash of their ends."""
    used: Ints


def plan(sizes: Ints, seeds: Ints, edge_counts: Ints, source: Ints, target: Ints) -> Topology:
    """Record the elimination of each query's graph. Edges are grouped by query."""
    starts = np.zeros((len(sizes) + 1, 9), np.int64)
    for items, tiles, counts in ((NODES, NODE_TILES, sizes), (EDGES, EDGE_TILES, edge_counts)):
        starts[1:, items], starts[1:, tiles] = np.cumsum(counts), np.cumsum(-(-counts // TILE))
    room = _room(sizes, edge_counts)
    total = int(room.sum())  # memory that is never written costs nothing
    shapes = (len(source), 3), (total, 4), (total, 3), (total, 3), (sizes.sum(), 2), total
    draft = Topology(
        starts, np.zeros((len(sizes), 3), np.int64), *(np.empty(s, np.uint32) for s in shapes)
    )
    draft.counts[:, SEEDS], draft.edges[:, 0], draft.edges[:, 1] = seeds, source, target
    _plan_all(draft, room, _empty_matrix(sizes.max(initial=0), room.max(initial=0)))
    sections = zip(draft[3:], (UPDATES, FORWARD, BACKWARD, CORE, LINKS), strict=True)
    return Topology(*draft[:3], *(array[: starts[-1, end]].copy() for array, end in sections))


def _room(nodes: Ints, edges: Ints) -> Ints:
    """The most entries, and the most updates, that a query may have: linear in its size."""
    return 2 * (edges + nodes) + np.minimum(nodes, _SMALL_CORE) ** 3 // 2


def _empty_matrix(nodes: int, entries: int) -> _Matrix:
    shapes = (entries, 2), (entries, 2), (nodes, 2), (nodes, 2), nodes, entries
    ends, following, first, degree, gone, table = (np.empty(s, np.int32) for s in shapes)
    return _Matrix(ends, following, first, degree, gone, table, np.zeros(1, np.int64))


@kernel
def _plan_all(topology: Topology, room: Ints, memory: _Matrix) -> None:
    for query in range(len(room)):
        first, last = topology.starts[query], topology.starts[query + 1]
        for section in range(UPDATES, LINKS + 1):
            last[section] = first[section]
        matrix = _cleared(memory, last[NODES] - first[NODES], room[query])
        for edge in range(first[EDGES], last[EDGES]):
            source, target = np.int64(topology.edges[edge, 0]), np.int64(topology.edges[edge, 1])
            topology.edges[edge, 2] = _slot(matrix, source, target)
            topology.counts[query, SOURCES] = max(topology.counts[query, SOURCES], source + 1)
        core = _eliminate_cheap(matrix, topology, last, first[UPDATES] + room[query])
        _record_core(matrix, core, topology, first, last)
        topology.counts[query, SLOTS] = len(matrix.gone) + matrix.used[0]


@allocating_part
def _cleared(memory: _Matrix, size: int, room: int) -> _Matrix:
    for node in range(size):
        memory.first[node, _OUT] = memory.first[node, _IN] = _NONE
        memory.degree[node, _OUT] = memory.degree[node, _IN] = memory.gone[node] = 0
    for bucket in range(room):
        memory.table[bucket] = _NONE
    memory.used[0] = 0
    ends, following, first, degree, gone, table, used = memory
    return _Matrix(ends, following, first, degree, gone[:size], table[:room], used)


@part
def _slot(matrix: _Matrix, source: Any, target: Any) -> int:
    """The slot of an entry, which is added if it is new."""
    if source == target:
        return source
    mixed = ((source * 0x9E3779B1 + target) * 0x2545F4914F6CDD1D >> 32) & 0xFFFFFFFF
    bucket = mixed * len(matrix.table) >> 32
    while matrix.table[bucket] != _NONE:
        entry = int(matrix.table[bucket])
        if matrix.ends[entry, _OUT] == target and matrix.ends[entry, _IN] == source:
            return len(matrix.gone) + entry
        bucket = bucket + 1 if bucket + 1 < len(matrix.table) else 0
    entry = int(matrix.used[0])
    matrix.table[bucket] = entry
    matrix.used[0] += 1
    for side in range(2):
        near, far = (source, target) if side == _OUT else (target, source)
        matrix.ends[entry, side], matrix.following[entry, side] = far, matrix.first[near, side]
        matrix.first[near, side] = entry
        matrix.degree[near, side] += 1
    return len(matrix.gone) + entry


@part
def _live(matrix: _Matrix, entry: Any, side: Any) -> Any:
    """This entry of a node's list, or the next whose other end is left."""
    while entry != _NONE and matrix.gone[matrix.ends[entry, side]]:
        entry = matrix.following[entry, side]
    return entry


@allocating_part
def _eliminate_cheap(matrix: _Matrix, topology: Topology, end: Ints, last_update: int) -> Ints:
    """Eliminate nodes in passes that allow a rising cost. Returns the nodes that are left."""
    left = np.empty(len(matrix.gone), np.int64)
    for node in range(len(left)):
        left[node] = len(left) - 1 - node
    count, allowed = len(left), 0
    while count and allowed <= (_DEAREST if count > _SMALL_CORE else _SMALL_CORE**2):
        before, count = count, 0
        for node in left[:before]:
            cost = int(matrix.degree[node, _OUT]) * int(matrix.degree[node, _IN])
            fits = matrix.used[0] + cost <= 0.8 * len(matrix.table)
            if cost <= allowed and fits and end[UPDATES] + cost <= last_update:
                _eliminate(matrix, node, topology, end)
            else:
                left[count] = node
                count += 1
        if 100 * (before - count) < before:
            allowed += 1 + allowed // 4
    return left[:count]


@part
def _eliminate(matrix: _Matrix, node: int, topology: Topology, end: Ints) -> None:
    size, first_out = len(matrix.gone), end[FORWARD]
    for side in range(2):
        flows, section = (topology.backward, BACKWARD) if side else (topology.forward, FORWARD)
        entry = _live(matrix, matrix.first[node, side], side)
        while entry != _NONE:
            other, flow = matrix.ends[entry, side], flows[end[section]]
            flow[side], flow[1 - side], flow[2] = node, other, size + entry
            end[section] += 1
            matrix.degree[other, 1 - side] -= 1
            entry = _live(matrix, matrix.following[entry, side], side)
    matrix.gone[node] = 1
    for into in topology.backward[end[BACKWARD] - matrix.degree[node, _IN] : end[BACKWARD]]:
        for out in topology.forward[first_out : end[FORWARD]]:
            update = topology.updates[end[UPDATES]]
            update[0] = _slot(matrix, np.int64(into[0]), np.int64(out[1]))
            update[1], update[2], update[3] = into[2], out[2], node
            end[UPDATES] += 1


@allocating_part
def _record_core(matrix: _Matrix, core: Ints, topology: Topology, first: Ints, end: Ints) -> None:
    """List the core's rows, and renumber the slots so that a sweep reads them in order."""
    size = len(matrix.gone)
    renamed = np.empty(size + matrix.used[0], np.int64)
    for slot in range(len(renamed)):
        renamed[slot] = slot if slot < size else _NONE
    for node in _by_in_degree(matrix, core):
        entry = _live(matrix, matrix.first[node, _IN], np.int64(_IN))
        while entry != _NONE:
            renamed[size + entry] = size + end[LINKS] - first[LINKS]
            topology.links[end[LINKS]] = matrix.ends[entry, _IN]
            end[LINKS] += 1
            entry = _live(matrix, matrix.following[entry, _IN], np.int64(_IN))
        topology.core[end[CORE], 0], topology.core[end[CORE], 1] = node, end[LINKS] - first[LINKS]
        end[CORE] += 1
    free = size + end[LINKS] - first[LINKS]
    for slot in range(size, len(renamed)):
        if renamed[slot] == _NONE:
            renamed[slot] = free
            free += 1
    _rename(topology.edges[first[EDGES] : end[EDGES], 2:], renamed)
    _rename(topology.updates[first[UPDATES] : end[UPDATES], :3], renamed)
    _rename(topology.forward[first[FORWARD] : end[FORWARD], 2:], renamed)
    _rename(topology.backward[first[BACKWARD] : end[BACKWARD], 2:], renamed)


@allocating_part
def _by_in_degree(matrix: _Matrix, nodes: Ints) -> Ints:
    """A counting sort. Rows of one length in a run let the CPU foresee where each ends."""
    longest = 64
    places, ordered = np.empty(longest + 2, np.int64), np.empty(len(nodes), np.int64)
    for degree in range(len(places)):
        places[degree] = 0
    for node in nodes:
        places[min(matrix.degree[node, _IN], longest) + 1] += 1
    for degree in range(longest):
        places[degree + 1] += places[degree]
    for node in nodes:
        degree = min(matrix.degree[node, _IN], longest)
        ordered[places[degree]] = node
        places[degree] += 1
    return ordered


@part
def _rename(slots: Indices, renamed: Ints) -> None:
    for row in range(slots.shape[0]):
        for place in range(slots.shape[1]):
            slots[row, place] = renamed[slots[row, place]]
