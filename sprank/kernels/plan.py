"""Choose each graph's elimination order once, and record it as index arrays.

Only a graph's weights change between steps, so a solve can replay the record without a branch.
Eliminating a node joins each of its in-neighbours to each out-neighbour, so the nodes with the
smallest in-degree x out-degree go first. What is too well connected stays as the *core*.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sprank.arrays import Indices, Ints
from sprank.kernels import layout
from sprank.kernels.compile import inline, kernel
from sprank.kernels.layout import BACKWARD, CORE, FORWARD, IDLE, LINKS, MERGES, UPDATES, Topology
from sprank.kernels.simd.lanes import CHUNK
from sprank.kernels.simd.tiles import TILE

_MOST_FILL = 16
"""Above this in-degree x out-degree, iterating over a node is cheaper than eliminating it."""
_SMALL_CORE = 20
"""So few nodes are eliminated whatever joins them."""
_OUT, _IN = 0, 1
_NONE = -1
_UNFED, _FED, _GONE = range(3)
"""A node is fed once it is a seed, or the forward substitution carries mass to it."""


class _Matrix(NamedTuple):
    """A sparse pattern that grows. Index 0 of a pair is for out-edges, and 1 for in-edges."""

    ends: NDArray[np.int32]
    """[entry, (target, source)]."""
    following: NDArray[np.int32]
    """[entry, 2]: the next entry with the same source, and with the same target."""
    first: NDArray[np.int32]
    degree: NDArray[np.int32]
    """[node, 2], among the nodes that are left."""
    state: NDArray[np.int32]
    table: NDArray[np.int32]
    """Entries by a hash of their ends."""
    used: Ints
    lists: Ints
    """Room for three lists of nodes."""


def plan(sizes: Ints, seeds: Ints, edge_counts: Ints, source: Ints, target: Ints) -> Topology:
    """Record the elimination of each query's graph. Edges are grouped by query."""
    starts = np.zeros((len(sizes) + 1, layout.PLANNED.stop), np.int64)
    rows = np.column_stack([sizes, edge_counts])
    starts[1:, [layout.NODES, layout.EDGES]] = np.cumsum(rows, axis=0)
    starts[1:, [layout.NODE_TILES, layout.EDGE_TILES]] = np.cumsum(-(-rows // TILE), axis=0)
    room = _room(sizes + CHUNK, edge_counts)
    counts = np.column_stack([seeds, np.zeros((len(seeds), 2), np.int64)])
    edges = np.column_stack([source, target]).astype(np.uint32)
    draft = Topology(starts, counts, edges, *_blank_sections(sizes.sum(), *room.sum(axis=0)))
    _plan_all(draft, room, _empty_matrix(sizes.max(initial=0) + CHUNK, room[:, 0].max(initial=0)))
    return _trimmed(draft)


def _blank_sections(nodes: int, entries: int, updates: int) -> list[Indices]:
    """As large as they could become: memory that is never written costs nothing."""
    core, links = (nodes, CHUNK + 1), (entries + CHUNK * nodes, 2)
    shapes = (entries, 2), (updates, 4), *[(entries, 3)] * 3, core, links
    return [np.empty(shape, np.uint32) for shape in shapes]


def _trimmed(draft: Topology) -> Topology:
    """With the narrowest indices that serve, since memory traffic bounds a step."""
    starts, counts, *arrays = draft
    largest = max(counts[:, layout.SLOTS].max(initial=0), np.diff(starts[:, LINKS]).max(initial=0))
    narrowest = np.uint16 if largest < 2**16 else np.uint32
    sections = zip(arrays, starts[-1, [layout.EDGES, *layout.PLANNED]], strict=True)
    return Topology(starts, counts, *(array[:end].astype(narrowest) for array, end in sections))


def _room(nodes: Ints, edges: Ints) -> Ints:
    """[query, (the most entries, the most updates)]: both are linear in the query's size."""
    size, small = nodes + edges, np.minimum(nodes, _SMALL_CORE)
    return np.column_stack([2 * size + 2 * small**2, 2 * size + np.minimum(small**3, 8 * size)])


def _empty_matrix(nodes: int, entries: int) -> _Matrix:
    shapes = (entries, 2), (entries, 2), (nodes, 2), (nodes, 2), nodes, entries
    used, lists = np.zeros(1, np.int64), np.empty((3, nodes + 1), np.int64)
    ends, following, first, degree, state, table = (np.empty(s, np.int32) for s in shapes)
    return _Matrix(ends, following, first, degree, state, table, used, lists)


@kernel
def _plan_all(topology: Topology, room: Ints, memory: _Matrix) -> None:
    for query in range(len(room)):
        first, end = topology.starts[query], topology.starts[query + 1]
        counts = topology.counts[query]
        size = layout.padded(end[layout.NODES] - first[layout.NODES])
        for section in range(MERGES, LINKS + 1):
            end[section] = first[section]
        matrix = _cleared(memory, size, counts[layout.SEEDS], room[query, 0])
        edges = topology.edges[first[layout.EDGES] : end[layout.EDGES]]
        counts[layout.SOURCES] = _enter(matrix, edges, topology.merges, end)
        zero_slot = size + len(edges)
        left = _eliminate_cheap(matrix, topology, end, first[UPDATES] + room[query, 1])
        core = matrix.lists[1, :left]
        _sort_by_in_degree(matrix, matrix.lists[0, :left], core)
        _reverse(topology.backward[first[BACKWARD] : end[BACKWARD]])
        _record_core(matrix, core, zero_slot, topology, end)
        counts[layout.SLOTS] = size + matrix.used[0]


@inline
def _cleared(memory: _Matrix, size: int, seeds: int, room: int) -> _Matrix:
    ends, following, first, degree, state, table, used, lists = memory
    for node in range(size):
        first[node, _OUT] = first[node, _IN] = _NONE
        degree[node, _OUT] = degree[node, _IN] = 0
        state[node] = _FED if node < seeds else _UNFED
    for bucket in range(room):
        table[bucket] = _NONE
    return _Matrix(ends, following, first, degree, state[:size], table[:room], used, lists)


@inline
def _enter(matrix: _Matrix, edges: Indices, merges: Indices, end: Ints) -> int:
    """Give edge e entry e, and leave one more for the zero. Returns the last source + 1."""
    sources = 0
    for edge in range(len(edges)):
        source, target = np.int64(edges[edge, 0]), np.int64(edges[edge, 1])
        matrix.used[0], own = edge, len(matrix.state) + edge
        slot = _slot(matrix, source, target)
        if slot != own:
            merges[end[MERGES], 0], merges[end[MERGES], 1] = slot, own
            end[MERGES] += 1
        sources = max(sources, int(source) + 1)
    matrix.used[0] = len(edges) + 1
    return sources


@inline
def _slot(matrix: _Matrix, source: Any, target: Any) -> int:
    """The slot of an entry, which is added if it is new."""
    if source == target:
        return source
    mixed = ((source * 0x9E3779B1 + target) * 0x2545F4914F6CDD1D >> 32) & 0xFFFFFFFF
    bucket = mixed * len(matrix.table) >> 32
    while matrix.table[bucket] != _NONE:
        entry = int(matrix.table[bucket])
        if matrix.ends[entry, _OUT] == target and matrix.ends[entry, _IN] == source:
            return len(matrix.state) + entry
        bucket = bucket + 1 if bucket + 1 < len(matrix.table) else 0
    entry = int(matrix.used[0])
    matrix.table[bucket] = entry
    matrix.used[0] += 1
    for side in range(2):
        near, far = (source, target) if side == _OUT else (target, source)
        matrix.ends[entry, side], matrix.following[entry, side] = far, matrix.first[near, side]
        matrix.first[near, side] = entry
        matrix.degree[near, side] += 1
    return len(matrix.state) + entry


@inline
def _live(matrix: _Matrix, entry: Any, side: Any) -> Any:
    """This entry of a node's list, or the next whose other end is left."""
    while entry != _NONE and matrix.state[matrix.ends[entry, side]] == _GONE:
        entry = matrix.following[entry, side]
    return entry


@inline
def _eliminate_cheap(matrix: _Matrix, topology: Topology, end: Ints, last_update: int) -> int:
    """Eliminate in passes that allow a rising cost. Counts the nodes left, first in `lists[0]`."""
    left = matrix.lists[0, : len(matrix.state)]
    for node in range(len(left)):
        left[node] = len(left) - 1 - node
    count, allowed = len(left), 0
    while count and allowed <= (_MOST_FILL if count > _SMALL_CORE else _SMALL_CORE**2):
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
    return count


@inline
def _eliminate(matrix: _Matrix, node: int, topology: Topology, end: Ints) -> None:
    fed = matrix.state[node] == _FED
    flows, section = (topology.forward, FORWARD) if fed else (topology.idle, IDLE)
    outs, ins = flows[end[section] :], topology.backward[end[BACKWARD] :]
    outs = outs[: _detach(matrix, node, np.int64(_OUT), outs)]
    ins = ins[: _detach(matrix, node, np.int64(_IN), ins)]
    end[section] += len(outs)
    end[BACKWARD] += len(ins)
    for out in outs:
        matrix.state[out[1]] |= matrix.state[node]
        for into in ins:
            update = topology.updates[end[UPDATES]]
            update[0] = _slot(matrix, np.int64(into[0]), np.int64(out[1]))
            update[1], update[2], update[3] = into[2], out[2], node
            end[UPDATES] += 1
    matrix.state[node] = _GONE


@inline
def _detach(matrix: _Matrix, node: int, side: Any, flows: Indices) -> int:
    """Write a node's out- or in-edges as flows, and count them."""
    count, entry = 0, _live(matrix, matrix.first[node, side], side)
    while entry != _NONE:
        other, flow = matrix.ends[entry, side], flows[count]
        flow[side], flow[1 - side], flow[2] = node, other, len(matrix.state) + entry
        matrix.degree[other, 1 - side] -= 1
        count, entry = count + 1, _live(matrix, matrix.following[entry, side], side)
    return count


@inline
def _reverse(rows: Indices) -> None:
    for row in range(len(rows) // 2):
        for place in range(rows.shape[1]):
            rows[row, place], rows[-1 - row, place] = rows[-1 - row, place], rows[row, place]


@inline
def _record_core(
    matrix: _Matrix, core: Ints, zero_slot: int, topology: Topology, end: Ints
) -> None:
    """Pad a chunk with the last node, which is isolated, and its rows with the zero slot."""
    size, links, count = len(matrix.state), topology.links[end[LINKS] :], 0
    for first in range(0, len(core), CHUNK):
        chunk = topology.core[end[CORE]]
        longest = matrix.degree[core[min(first + CHUNK, len(core)) - 1], _IN]
        for place in range(CHUNK):
            node = core[first + place] if first + place < len(core) else size - 1
            chunk[place], entry = node, matrix.first[node, _IN]
            for link in range(count + place, count + CHUNK * longest, CHUNK):
                links[link, 0], links[link, 1] = size - 1, zero_slot
                entry = _live(matrix, entry, np.int64(_IN))
                if entry != _NONE:
                    links[link, 0], links[link, 1] = matrix.ends[entry, _IN], size + entry
                    entry = matrix.following[entry, _IN]
        count += CHUNK * longest
        chunk[CHUNK] = count
        end[CORE] += 1
    end[LINKS] += count


@inline
def _sort_by_in_degree(matrix: _Matrix, nodes: Ints, ordered: Ints) -> None:
    """A counting sort, so that the rows of a chunk are about equally long."""
    places = matrix.lists[2, : len(nodes) + 1]
    for degree in range(len(places)):
        places[degree] = 0
    for node in nodes:
        places[matrix.degree[node, _IN] + 1] += 1
    for degree in range(len(nodes)):
        places[degree + 1] += places[degree]
    for node in nodes:
        ordered[places[matrix.degree[node, _IN]]] = node
        places[matrix.degree[node, _IN]] += 1
