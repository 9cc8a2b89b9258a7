"""A network with more or fewer nodes or edges: a new one, exactly as loading would give it."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags, Floats, Ints, ranges, starts_of
from sprank.datasets.assemble import TableRows, distinct_ids
from sprank.datasets.network import Network, PlainTable
from sprank.kernels.network.layout import Wiring
from sprank.problems import problems_of, refuse


def with_nodes(network: Network, rows: TableRows) -> Network:
    """A node that is there already gets the new row, and keeps its edges."""
    counts = pc.value_counts(rows.keys["node"])
    twice = counts.field(0).filter(pc.greater(counts.field(1), 1))
    refuse(problems_of("nodes: a node stands twice", "Keep one row for each node.", node=twice))
    ids = distinct_ids([network.nodes, counts.field(0)]).sort()
    old, new = (np.asarray(pc.index_in(own, ids)) for own in (network.nodes, rows.keys["node"]))
    degrees, candidate = np.zeros(len(ids), np.int64), np.empty(len(ids), bool)
    values, wiring = np.empty((len(network.node_features.names), len(ids))), network.wiring
    degrees[old], candidate[old] = np.diff(wiring.starts), wiring.candidate
    values[:, old] = network.node_features.values
    candidate[new] = rows["candidate"]
    values[:, new] = PlainTable.of(rows.features, np.arange(len(new))).values
    wiring = Wiring(starts_of(degrees), old.astype(np.uint32)[wiring.targets], candidate)
    return Network(ids, wiring, _with_values(network.node_features, values), network.edge_features)


def with_edges(network: Network, rows: TableRows) -> Network:
    """Only the edges that share a source with a new one are sorted again."""
    (source, target), wiring = _ends(network, rows), network.wiring
    values = PlainTable.of(rows.features, np.arange(len(source))).values
    near, near_source = _edges_from(wiring, source)
    keys = np.append(near_source, source), np.append(wiring.targets[near], target)
    features = np.hstack([network.edge_features.values[:, near], values])
    order = np.lexsort([*features, keys[0] * len(network.nodes) + keys[1]])
    is_new = order >= len(near)
    new, old_before = order[is_new] - len(near), np.cumsum(~is_new)[is_new]
    places = wiring.starts[source[new]] + old_before - np.searchsorted(near_source, source[new])
    starts = wiring.starts + starts_of(np.bincount(source, minlength=len(network.nodes)))
    wiring = Wiring(starts, np.insert(wiring.targets, places, target[new]), wiring.candidate)
    if len(values):
        values = np.insert(network.edge_features.values, places, values[:, new], axis=1)
    else:
        values = np.empty((0, len(wiring.targets)))
    return replace(
        network, wiring=wiring, edge_features=_with_values(network.edge_features, values)
    )


def without_edges(network: Network, rows: TableRows) -> Network:
    """Each row takes all the edges from its source to its target."""
    (source, target), size = _ends(network, rows), len(network.nodes)
    near, near_source = _edges_from(network.wiring, source)
    keys, wanted = near_source * size + network.wiring.targets[near], source * size + target
    _refuse_edges("there is no such edge", "Leave it out.", rows, ~np.isin(wanted, keys))
    kept = np.ones(len(network.wiring.targets), bool)
    kept[near[np.isin(keys, wanted)]] = False
    return _keeping_edges(network, kept)


def without_nodes(network: Network, gone: Flags) -> Network:
    """Their edges go with them."""
    if not gone.any():
        return network
    starts, targets, _ = network.wiring
    network = _keeping_edges(network, ~(gone[targets] | np.repeat(gone, np.diff(starts))))
    (starts, targets, candidate), kept = network.wiring, ~gone
    places = (np.cumsum(kept) - 1).astype(np.uint32)
    wiring = Wiring(starts_of(np.diff(starts)[kept]), places[targets], candidate[kept])
    features = _with_values(network.node_features, network.node_features.values[:, kept])
    return Network(network.nodes.filter(kept), wiring, features, network.edge_features)


def isolated(network: Network) -> Flags:
    alone = np.diff(network.wiring.starts) == 0
    alone[network.wiring.targets] = False
    return alone


def _keeping_edges(network: Network, kept: Flags) -> Network:
    starts, targets, candidate = network.wiring
    starts = starts - np.searchsorted(np.flatnonzero(~kept), starts)
    features = _with_values(network.edge_features, network.edge_features.values[:, kept])
    return replace(network, wiring=Wiring(starts, targets[kept], candidate), edge_features=features)


def _edges_from(wiring: Wiring, sources: Ints) -> tuple[Ints, Ints]:
    """Their places, in order, and the source of each."""
    sources = np.unique(sources)
    degrees = wiring.starts[sources + 1] - wiring.starts[sources]
    return ranges(wiring.starts[sources], degrees), np.repeat(sources, degrees)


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
