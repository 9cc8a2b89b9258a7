"""A network with more or fewer nodes or edges: a new one, exactly as loading would give it."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags, Floats, Ints, ranges, starts_of
from sprank.datasets.assemble import TableRows, distinct_ids
from sprank.datasets.network import Network, PlainTable
from sprank.kernels.network.layout import Adjacency
from sprank.problems import problems_of, refuse


def with_nodes(network: Network, rows: TableRows) -> Network:
    """A node that is there already gets the new row, and keeps its edges."""
    counts = pc.value_counts(rows.keys["node"])
    twice = counts.field(0).filter(pc.greater(counts.field(1), 1))
    refuse(problems_of("nodes: a node stands twice", "Keep one row for each node.", node=twice))
    ids = distinct_ids([network.nodes, counts.field(0)]).sort()
    old, new = (np.asarray(pc.index_in(own, ids)) for own in (network.nodes, rows.keys["node"]))
    degrees, candidate = np.zeros(len(ids), np.int64), np.empty(len(ids), bool)
    values, adjacency = np.empty((len(network.node_features.names), len(ids))), network.adjacency
    degrees[old], candidate[old] = np.diff(adjacency.starts), adjacency.candidate
    values[:, old] = network.node_features.values
    candidate[new] = rows["candidate"]
    values[:, new] = PlainTable.of(rows.features, np.arange(len(new))).values
    adjacency = Adjacency(starts_of(degrees), old.astype(np.uint32)[adjacency.targets], candidate)
    return Network(
        ids, adjacency, _with_values(network.node_features, values), network.edge_features
    )


def with_edges(network: Network, rows: TableRows) -> Network:
    """Only the edges that share a source with a new one are sorted again."""
    (source, target), adjacency = _ends(network, rows), network.adjacency
    values = PlainTable.of(rows.features, np.arange(len(source))).values
    near, near_source = _edges_from(adjacency, source)
    keys = np.append(near_source, source), np.append(adjacency.targets[near], target)
    features = np.hstack([network.edge_features.values[:, near], values])
    order = np.lexsort([*features, keys[0] * len(network.nodes) + keys[1]])
    is_new = order >= len(near)
    new, old_before = order[is_new] - len(near), np.cumsum(~is_new)[is_new]
    places = adjacency.starts[source[new]] + old_before - np.searchsorted(near_source, source[new])
    starts = adjacency.starts + starts_of(np.bincount(source, minlength=len(network.nodes)))
    adjacency = Adjacency(
        starts, np.insert(adjacency.targets, places, target[new]), adjacency.candidate
    )
    if len(values):
        values = np.insert(network.edge_features.values, places, values[:, new], axis=1)
    else:
        values = np.empty((0, len(adjacency.targets)))
    return replace(
        network, adjacency=adjacency, edge_features=_with_values(network.edge_features, values)
    )


def without_edges(network: Network, rows: TableRows) -> Network:
    """Each row takes all the edges from its source to its target."""
    (source, target), size = _ends(network, rows), len(network.nodes)
    near, near_source = _edges_from(network.adjacency, source)
    keys, wanted = near_source * size + network.adjacency.targets[near], source * size + target
    _refuse_edges("there is no such edge", "Leave it out.", rows, ~np.isin(wanted, keys))
    kept = np.ones(len(network.adjacency.targets), bool)
    kept[near[np.isin(keys, wanted)]] = False
    return _keeping_edges(network, kept)


def without_nodes(network: Network, gone: Flags) -> Network:
    """Their edges go with them."""
    if not gone.any():
        return network
    starts, targets, _ = network.adjacency
    network = _keeping_edges(network, ~(gone[targets] | np.repeat(gone, np.diff(starts))))
    (starts, targets, candidate), kept = network.adjacency, ~gone
    places = (np.cumsum(kept) - 1).astype(np.uint32)
    adjacency = Adjacency(starts_of(np.diff(starts)[kept]), places[targets], candidate[kept])
    features = _with_values(network.node_features, network.node_features.values[:, kept])
    return Network(network.nodes.filter(kept), adjacency, features, network.edge_features)


def isolated(network: Network) -> Flags:
    alone = np.diff(network.adjacency.starts) == 0
    alone[network.adjacency.targets] = False
    return alone


def _keeping_edges(network: Network, kept: Flags) -> Network:
    starts, targets, candidate = network.adjacency
    starts = starts - np.searchsorted(np.flatnonzero(~kept), starts)
    features = _with_values(network.edge_features, network.edge_features.values[:, kept])
    return replace(
        network, adjacency=Adjacency(starts, targets[kept], candidate), edge_features=features
    )


def _edges_from(adjacency: Adjacency, sources: Ints) -> tuple[Ints, Ints]:
    """Their places, in order, and the source of each."""
    sources = np.unique(sources)
    degrees = adjacency.starts[sources + 1] - adjacency.starts[sources]
    return ranges(adjacency.starts[sources], degrees), np.repeat(sources, degrees)


def _ends(network: Network, rows: TableRows) -> tuple[Ints, Ints]:
    source, target = np.split(network.places(ends_in(rows)), 2)
    bad, remedy = (source < 0) | (target < 0), "Add the node, or leave out the edge."
    _refuse_edges("an end of an edge is not among the nodes", remedy, rows, bad)
    return source, target


def ends_in(rows: TableRows) -> pa.ChunkedArray:
    """The sources, and then the targets."""
    return pa.chunked_array(rows.keys["source"].chunks + rows.keys["target"].chunks, pa.string())


def _refuse_edges(what: str, remedy: str, rows: TableRows, bad: Flags) -> None:
    ends = {end: rows.keys[end].filter(bad) for end in ("source", "target")}
    refuse(problems_of(f"edges: {what}", remedy, **ends))


def _with_values(table: PlainTable, values: Floats) -> PlainTable:
    return PlainTable(table.names, np.array([0, values.shape[1]]), np.ascontiguousarray(values))
