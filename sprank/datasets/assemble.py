"""From a batch's rows to its `Graphs`, in canonical order, checking what spans rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sprank.arrays import Ints, even_cuts, ranges, starts_of
from sprank.datasets.batch import Graphs, Judged, TiledTable
from sprank.datasets.options import drop_unknown_hint
from sprank.kernels.plan import plan
from sprank.problems import Problem, problems_of

_EXPANDED_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Rows:
    """Rows of one table, with each query as its place in the batch."""

    keys: pa.Table
    features: pa.Table

    @classmethod
    def joined(cls, pieces: list["Rows"], no_keys: pa.Table, names: tuple[str, ...]) -> "Rows":
        if not pieces:
            if "query" in no_keys.column_names:
                no_keys = no_keys.set_column(0, "query", pa.array([], pa.int64()))
            return cls(no_keys, pa.schema(dict.fromkeys(names, pa.float32())).empty_table())
        columns = [piece.features.select([name.casefold() for name in names]) for piece in pieces]
        features = pa.concat_tables(columns, promote_options="permissive").rename_columns(names)
        return cls(pa.concat_tables(piece.keys for piece in pieces), features)

    def take(self, rows: Ints) -> "Rows":
        features = self.features.take(rows) if self.features.num_columns else self.features
        return Rows(self.keys.take(rows), features)

    def __getitem__(self, column: str) -> NDArray[Any]:
        values: NDArray[Any] = self.keys[column].to_numpy()
        return values


class _Nodes:
    """Finds a node by its query and id. Nodes are numbered in order of (query, id as text)."""

    def __init__(self, queries: pa.Array, rows: Rows) -> None:
        self.queries = queries
        self.problems: list[Problem] = []
        self.ids = pc.unique(rows.keys["node"]).sort()
        keys = self.key(rows["query"], self.codes(rows.keys["node"]))
        self.keys, self.rows, counts = np.unique(keys, return_index=True, return_counts=True)
        self.query, self.code = np.divmod(self.keys, len(self.ids) + 1)
        self.report(
            "nodes: a node stands twice in its query",
            "Keep one row for each query and node.",
            self.query[counts > 1],
            node=self.ids.take(self.code[counts > 1]),
        )

    def codes(self, ids: pa.ChunkedArray) -> Ints:
        """Each id's place in `ids`; an unknown one comes after them all."""
        return np.asarray(pc.index_in(ids, self.ids).fill_null(len(self.ids)), np.int64)

    def key(self, query: Ints, codes: Ints) -> Ints:
        return query * (len(self.ids) + 1) + codes

    def find(self, query: Ints, codes: Ints) -> Ints:
        """The nodes' numbers, with -1 for one that its query lacks."""
        keys = self.key(query, codes)
        places = np.searchsorted(self.keys, keys)
        return np.where(np.append(self.keys, -1)[places] == keys, places, -1)

    def report(self, what: str, remedy: str, query: Ints, **ids: pa.Array) -> None:
        self.problems += problems_of(what, remedy, query=self.queries.take(query), **ids)


def assemble(
    numbers: Ints, queries: pa.Array, nodes: Rows, edges: Rows, labels: Rows
) -> tuple[Graphs, list[Problem]]:
    """Rows that cause a problem are left out, so that the other checks can still run."""
    index = _Nodes(queries, nodes)
    find_ends = _own_edges if "query" in edges.keys.column_names else _shared_edges
    edge_rows, source, target = find_ends(index, edges)
    seed = nodes["seed"][index.rows]
    sizes, seeds = (
        np.bincount(q, minlength=len(queries)) for q in (index.query, index.query[seed])
    )
    index.report(
        "nodes: a query has no seed",
        "Mark at least one of its nodes, or drop the seed column to make every node a seed.",
        np.flatnonzero((seeds == 0) & (sizes > 0)),
    )
    dangling = np.bincount(source, minlength=len(seed)) == 0
    order = np.argsort(index.query * 3 + np.where(seed, 0, 1 + dangling), kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    local = place - starts_of(sizes)[index.query]

    by_ends = edge_order(place[target] * len(place) + place[source], edges, edge_rows)
    edge_counts = np.bincount(index.query[source], minlength=len(queries))
    dtype = np.float32 if _single_precision(nodes) and _single_precision(edges) else np.float64
    labelled = index.find(labels["query"], index.codes(labels.keys["node"]))
    judged, conflicts = judged_of(queries, labels, np.append(local, -1)[labelled])
    graphs = Graphs(
        numbers,
        queries,
        index.ids.take(index.code[order]),
        judged,
        index.code[order].astype(np.int32),
        plan(sizes, seeds, edge_counts, local[source[by_ends]], local[target[by_ends]]),
        _tiled(nodes.features, index.rows[order], sizes, dtype),
        _tiled(edges.features, edge_rows[by_ends], edge_counts, dtype),
    )
    return graphs, index.problems + conflicts


def _own_edges(index: _Nodes, edges: Rows) -> tuple[Ints, Ints, Ints]:
    """The rows of the edges, and the numbers of their ends."""
    query = edges["query"]
    ends = {end: index.find(query, index.codes(edges.keys[end])) for end in ("source", "target")}
    for end, found in ends.items():
        lacking = np.flatnonzero(found < 0)
        index.report(
            f"edges: the {end} of an edge is not among its query's nodes",
            f"Add the node to the nodes table. {drop_unknown_hint()}",
            query[lacking],
            **{name: edges.keys[name].take(lacking) for name in ends},
        )
    rows = np.flatnonzero((ends["source"] >= 0) & (ends["target"] >= 0))
    return rows, ends["source"][rows], ends["target"][rows]


def _shared_edges(index: _Nodes, edges: Rows) -> tuple[Ints, Ints, Ints]:
    """The same for one graph, cut down to each query's nodes."""
    sources, targets = index.codes(edges.keys["source"]), index.codes(edges.keys["target"])
    by_source = np.argsort(sources, kind="stable")
    starts = starts_of(np.bincount(sources, minlength=len(index.ids) + 1))
    degrees = np.diff(starts)[index.code]
    found = []
    for nodes in even_cuts(degrees, 1 + int(degrees.sum()) // _EXPANDED_AT_ONCE):
        source = np.repeat(nodes, degrees[nodes])
        rows = by_source[ranges(starts[index.code[nodes]], degrees[nodes])]
        target = index.find(index.query[source], targets[rows])
        found.append(np.stack([rows, source, target])[:, target >= 0])
    rows, source, target = np.hstack(found)
    return rows, source, target


def edge_order(keys: Ints, edges: Rows, rows: Ints) -> Ints:
    """By their keys; parallel edges by their features."""
    order = np.argsort(keys)
    if edges.features.num_columns and not np.diff(keys[order]).all():
        return np.lexsort([*(column.to_numpy()[rows] for column in edges.features.columns), keys])
    return order


def _single_precision(rows: Rows) -> bool:
    """Whether float32 holds every feature exactly. It halves the memory that a step reads."""
    wide = (column.to_numpy() for column in rows.features.columns if column.type != pa.float32())
    with np.errstate(over="ignore"):
        return all(np.array_equal(x.astype(np.float32), x, equal_nan=True) for x in wide)


def _tiled(features: pa.Table, rows: Ints, counts: Ints, dtype: Any) -> TiledTable:
    table = TiledTable.blank(tuple(features.column_names), starts_of(counts), dtype)
    cells = table.cells()
    for feature, column in enumerate(features.columns):
        table.flat(feature)[cells] = column.to_numpy()[rows]
    return table


def judged_of(queries: pa.Array, labels: Rows, nodes: Ints) -> tuple[Judged, list[Problem]]:
    """`nodes` has each label's node as the kernels know it, or -1 if the walk has no such node."""
    ids = pc.unique(labels.keys["node"]).sort()
    query, grade = labels["query"], labels["label"]
    code = np.asarray(pc.index_in(labels.keys["node"], ids), np.int64)
    _, kept, group = np.unique(query * len(ids) + code, return_index=True, return_inverse=True)
    conflicts = kept[np.unique(group[grade != grade[kept][group]])]
    problems = problems_of(
        "labels: a node has two different labels",
        "Keep one label for each query and node.",
        query=queries.take(query[conflicts]),
        node=ids.take(code[conflicts]),
    )
    kept = kept[np.lexsort([-grade[kept], query[kept]])]
    query, grade, nodes = query[kept], grade[kept], nodes[kept]
    present = nodes >= 0
    starts, every_start = (
        starts_of(np.bincount(q, minlength=len(queries))) for q in (query[present], query)
    )
    judged = Judged(starts, nodes[present].astype(np.uint32), grade[present], every_start, grade)
    return judged, problems
