"""A network with more or fewer nodes or edges, in the order that loading would give it.

Only the edges that share a source with a changed one are sorted and stored again. What passes over
the whole network copies or renumbers an array.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags, Floats, Ints, groups_of, rows_in, sizes_of, starts_of
from sprank.datasets.assemble import TableRows, edge_order
from sprank.datasets.network import PlainTable
from sprank.kernels.network.layout import Adjacency, at_targets
from sprank.problems import problems_of, refuse
from sprank.serving.tables import Tables


def with_nodes(tables: Tables, rows: TableRows) -> Tables:
    """A node that is there already gets the new row, and keeps its edges."""
    counts = pc.value_counts(rows.keys["node"])
    twice = counts.field(0).filter(pc.greater(counts.field(1), 1))
    refuse(problems_of("nodes: a node stands twice", "Keep one row for each node.", node=twice))
    order, old = np.asarray(pc.sort_indices(rows.keys["node"]), np.int64), tables.places
    ids, (starts, targets, candidate) = rows.keys["node"].take(order).to_pylist(), tables.adjacency
    places = old.find(ids)
    is_new = places < 0
    at = places[is_new] = np.array([old.before(ids[row]) for row in np.flatnonzero(is_new)], int)
    places += np.cumsum(is_new) - is_new
    if len(at):
        moved = np.delete(np.arange(len(old) + len(at), dtype=np.uint32), places[is_new])
        starts, targets = np.insert(starts, at, starts[at]), at_targets(tables.adjacency, moved)
    candidate, own = np.insert(candidate, at, False), np.insert(old.rows, at, 0)
    candidate[places], own[places] = (
        rows["candidate"][order],
        tables.nodes.end + np.arange(len(ids)),
    )
    added = PlainTable.of(rows.features, order)
    return tables._replace(
        places=old.extended(ids, own),
        adjacency=Adjacency(starts, targets, candidate),
        nodes=tables.nodes.widened(added.names).extended(added.values),
        firsts=np.insert(tables.firsts, at, tables.edges.end),
    )


def with_edges(tables: Tables, rows: TableRows) -> Tables:
    tables = tables._replace(edges=tables.edges.widened(tuple(rows.features.column_names)))
    source, target = _ends(tables, rows)
    nodes, values = np.unique(source), PlainTable.of(rows.features, np.arange(len(source))).values
    keys = np.append(_keys_from(tables, nodes), source * len(tables.places) + target)
    values = np.hstack([tables.edges_from(nodes).values, values])
    features = pa.table(dict(zip(tables.edges.names, values, strict=True)))
    order = edge_order(keys, TableRows(pa.table({}), features), np.arange(len(keys)))
    return _replacing_edges(tables, nodes, keys[order], values[:, order])


def without_edges(tables: Tables, rows: TableRows) -> Tables:
    """Each row takes all the edges from its source to its target."""
    source, target = _ends(tables, rows)
    nodes, wanted = np.unique(source), source * len(tables.places) + target
    keys = _keys_from(tables, nodes)
    _refuse_edges("there is no such edge", "Leave it out.", rows, ~np.isin(wanted, keys))
    kept = ~np.isin(keys, wanted)
    return _replacing_edges(tables, nodes, keys[kept], tables.edges_from(nodes).values[:, kept])


def without_nodes(tables: Tables, gone: Ints) -> Tables:
    """Their edges go with them."""
    if not len(gone):
        return tables
    nodes, kept = np.union1d(gone, sources_into(tables, gone)), np.ones(len(tables.places), bool)
    keys, kept[gone] = _keys_from(tables, nodes), False
    stay = kept[keys // len(kept)] & kept[keys % len(kept)]
    tables = _replacing_edges(tables, nodes, keys[stay], tables.edges_from(nodes).values[:, stay])
    starts, _, candidate = tables.adjacency
    targets = at_targets(tables.adjacency, kept.cumsum(dtype=np.uint32) - np.uint32(1))
    return tables._replace(
        places=replace(tables.places, rows=tables.places.rows[kept]),
        adjacency=Adjacency(np.delete(starts, gone), targets, candidate[kept]),
        firsts=tables.firsts[kept],
    )


def isolated(tables: Tables) -> Ints:
    alone = sizes_of(tables.adjacency.starts) == 0
    alone[tables.adjacency.targets[at_targets(tables.adjacency, alone)]] = False
    return np.flatnonzero(alone)


def sources_into(tables: Tables, nodes: Ints) -> Ints:
    """Of each edge into one of these."""
    wanted = np.zeros(len(tables.places), bool)
    wanted[nodes] = True
    edges = np.flatnonzero(at_targets(tables.adjacency, wanted))
    return tables.adjacency.starts.searchsorted(edges, "right") - 1


def _keys_from(tables: Tables, nodes: Ints) -> Ints:
    """An edge's key is its source times the number of nodes, plus its target."""
    edges, starts = rows_in(tables.adjacency.starts, nodes)
    return nodes[groups_of(starts)] * len(tables.places) + tables.adjacency.targets[edges]


def _replacing_edges(tables: Tables, nodes: Ints, keys: Ints, values: Floats) -> Tables:
    """These nodes get these edges in place of their own. Both are in order."""
    if not len(nodes):
        return tables
    (starts, targets, candidate), size = tables.adjacency, len(tables.places)
    own = np.append(keys.searchsorted(nodes * size), len(keys))
    new, pieces = (keys % size).astype(np.uint32), [targets[: starts[nodes[0]]]]
    between = starts[nodes + 1], starts[np.append(nodes[1:], size)]
    for first, end, after, following in np.column_stack([own[:-1], own[1:], *between]).tolist():
        pieces += new[first:end], targets[after:following]
    growth = starts_of(sizes_of(own) - (starts[nodes + 1] - starts[nodes]))
    shifts, firsts = growth.repeat(np.diff(nodes, prepend=-1, append=size)), tables.firsts.copy()
    firsts[nodes] = tables.edges.end + own[:-1]
    adjacency = Adjacency(np.add(starts, shifts, shifts), np.concatenate(pieces), candidate)
    return tables._replace(adjacency=adjacency, edges=tables.edges.extended(values), firsts=firsts)


def _ends(tables: Tables, rows: TableRows) -> tuple[Ints, Ints]:
    source, target = np.split(tables.places.find(ends_in(rows).to_pylist()), 2)
    bad, remedy = (source < 0) | (target < 0), "Add the node, or leave out the edge."
    _refuse_edges("an end of an edge is not among the nodes", remedy, rows, bad)
    return source, target


def ends_in(rows: TableRows) -> pa.ChunkedArray:
    """The sources, and then the targets."""
    return pa.chunked_array(rows.keys["source"].chunks + rows.keys["target"].chunks, pa.string())


def _refuse_edges(what: str, remedy: str, rows: TableRows, bad: Flags) -> None:
    ends = {end: rows.keys[end].filter(bad) for end in ("source", "target")}
    refuse(problems_of(f"edges: {what}", remedy, **ends))
