"""Where the paths from a query's seeds lead, whatever the weights."""

import numpy as np

from sprank.arrays import Indices, Ints, groups_of, ranges, reduce_groups, rows_in
from sprank.datasets.batch import Graphs
from sprank.datasets.network import NetworkQueries
from sprank.kernels.network.layout import Adjacency

_BITS = 64


def unreachable_nodes(graphs: Graphs) -> Ints:
    """By query, how many nodes no seed leads to."""
    from scipy.sparse import csgraph, csr_array  # a slow import

    root, seeds = len(graphs.nodes), np.flatnonzero(graphs.is_seed())
    source, target = graphs.edge_ends()
    ends = np.append(source, np.full(len(seeds), root)), np.append(target, seeds)
    from_root = csr_array((np.ones(len(ends[0])), ends), (root + 1, root + 1))
    unreachable = np.ones(root + 1, np.int64)
    unreachable[csgraph.breadth_first_order(from_root, root, return_predecessors=False)] = 0
    return np.asarray(reduce_groups(np.add, unreachable[:-1], graphs.starts, 0))


def unreachable_relevant(batch: NetworkQueries) -> Ints:
    """By query, how many relevant nodes no seed leads to, or the graph lacks.

    Each of 64 queries is a bit, which is propagated between the strong components.
    """
    (component, layers), judged = _condensed(batch.network.adjacency), batch.judged
    of_seeds, of_labels = groups_of(batch.seed_starts), groups_of(judged.starts)
    found = np.zeros(len(of_labels), bool)
    for group in np.unique(of_labels // _BITS):
        bits = np.zeros(component.max() + 1, np.uint64)
        rows, own = _bits_of(of_seeds, group)
        np.bitwise_or.at(bits, component[batch.seeds[rows]], own)
        for source, target in layers:
            np.bitwise_or.at(bits, target, bits[source])
        rows, own = _bits_of(of_labels, group)
        found[rows] = bits[component[judged.nodes[rows]]] & own
    relevant = groups_of(judged.every_start)[judged.every_grade > 0]
    reached, count = of_labels[found & (judged.grades > 0)], len(batch.queries)
    return np.bincount(relevant, minlength=count) - np.bincount(reached, minlength=count)


def edges_within(adjacency: Adjacency, seeds: Indices, hops: int, most: int) -> int:
    """How many edges the widest of so many hops follows. It stops counting at `most`."""
    nodes, widest = seeds.astype(np.int64), 0
    for hop in range(1, hops + 1):
        widest = max(widest, int((adjacency.starts[nodes + 1] - adjacency.starts[nodes]).sum()))
        if widest >= most or hop == hops:
            break
        nodes = np.unique(adjacency.targets[rows_in(adjacency.starts, nodes)[0]]).astype(np.int64)
    return min(widest, most)


def _bits_of(queries: Ints, group: int) -> tuple[slice, Indices]:
    rows = slice(*np.searchsorted(queries, [group * _BITS, (group + 1) * _BITS]))
    return rows, np.uint64(1) << (queries[rows] % _BITS).astype(np.uint64)


def _condensed(adjacency: Adjacency) -> tuple[Ints, list[tuple[Ints, Ints]]]:
    """Each node's strong component, and the edges between those, in topological layers."""
    from scipy.sparse import csgraph, csr_array  # a slow import

    size, ends = len(adjacency.candidate), (groups_of(adjacency.starts), adjacency.targets)
    if not size:
        return np.empty(0, np.int64), []
    graph = csr_array((np.ones(len(adjacency.targets)), ends), (size, size))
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
