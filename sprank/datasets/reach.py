"""Where the paths from a query's seeds lead on a network, whatever the weights."""

import numpy as np

from sprank.arrays import Flags, Indices, Ints, groups_of, ranges, rows_in
from sprank.kernels.network.layout import Wiring

Rows = tuple[Ints, Indices]
"""Queries in rising order, and a node for each."""

_BITS = 64


def reaches(wiring: Wiring, seeds: Rows, wanted: Rows) -> Flags:
    """For each wanted row. Each of 64 queries is a bit, handed down between strong components."""
    component, layers = _condensed(wiring)
    found = np.zeros(len(wanted[0]), bool)
    for group in np.unique(wanted[0] // _BITS):
        bits = np.zeros(component.max() + 1, np.uint64)
        rows, own = _bits_of(seeds[0], group)
        np.bitwise_or.at(bits, component[seeds[1][rows]], own)
        for source, target in layers:
            np.bitwise_or.at(bits, target, bits[source])
        rows, own = _bits_of(wanted[0], group)
        found[rows] = bits[component[wanted[1][rows]]] & own
    return found


def edges_within(wiring: Wiring, seeds: Indices, hops: int, most: int) -> int:
    """How many edges the widest of so many hops follows. It stops counting at `most`."""
    nodes, widest = seeds.astype(np.int64), 0
    for hop in range(1, hops + 1):
        widest = max(widest, int((wiring.starts[nodes + 1] - wiring.starts[nodes]).sum()))
        if widest >= most or hop == hops:
            break
        nodes = np.unique(wiring.targets[rows_in(wiring.starts, nodes)[0]]).astype(np.int64)
    return min(widest, most)


def _bits_of(queries: Ints, group: int) -> tuple[slice, Indices]:
    rows = slice(*np.searchsorted(queries, [group * _BITS, (group + 1) * _BITS]))
    return rows, np.uint64(1) << (queries[rows] % _BITS).astype(np.uint64)


def _condensed(wiring: Wiring) -> tuple[Ints, list[tuple[Ints, Ints]]]:
    """Each node's strong component, and the edges between those, in topological layers."""
    from scipy.sparse import csgraph, csr_array  # a slow import

    size, ends = len(wiring.candidate), (groups_of(wiring.starts), wiring.targets)
    if not size:
        return np.empty(0, np.int64), []
    graph = csr_array((np.ones(len(wiring.targets)), ends), (size, size))
    count, component = csgraph.connected_components(graph, connection="strong")
    source, target = (component[end] for end in ends)
    apart = source != target
    between = csr_array((np.ones(apart.sum()), (source[apart], target[apart])), (count, count))
    degrees, waiting = np.diff(between.indptr), np.bincount(between.indices, minlength=count)
    layers, ready = [], np.flatnonzero(waiting == 0)
    while len(ready):
        targets = between.indices[ranges(between.indptr[ready], degrees[ready])]
        layers.append((np.repeat(ready, degrees[ready]), targets))
        np.subtract.at(waiting, targets, 1)
        ready = np.unique(targets[waiting[targets] == 0])
    return component, layers
