"""From rows to batches and networks, in canonical order, checking what spans rows."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sprank.arrays import Ints, even_cuts, ranges, reduce_groups, starts_of, streak_starts
from sprank.datasets.batch import Graphs, Judged, TiledTable
from sprank.datasets.candidates import allowed, candidate_notices, lists_of
from sprank.datasets.network import Network, NetworkQueries, PlainTable, ranked_without_floor
from sprank.datasets.options import drop_unknown_hint
from sprank.kernels.network.layout import Adjacency
from sprank.kernels.plan import plan
from sprank.problems import Problem, problems_of
from sprank.tables.strict.cells import as_large, id_limit
from sprank.wording import counted, quote

_EXPANDED_AT_ONCE = 4_000_000

_SAME_IDS = "Ids are text, so 7, 007 and 7.0 differ. Use the same ones in every table."
NO_EDGES = "The graph has no edges, so only seeds get a score."
NO_CANDIDATE = Problem("nodes: none is a candidate", remedy="Set `candidate` for those to rank.")


@dataclass(frozen=True)
class TableRows:
    """Rows of one table, with each query as its place in the batch."""

    keys: pa.Table
    features: pa.Table

    @classmethod
    def joined(
        cls, pieces: list["TableRows"], no_keys: pa.Table, names: tuple[str, ...]
    ) -> "TableRows":
        if not pieces:
            if "query" in no_keys.column_names:
                no_keys = no_keys.set_column(0, "query", pa.array([], pa.int64()))
            return cls(no_keys, pa.schema(dict.fromkeys(names, pa.float32())).empty_table())
        columns = [piece.features.select([name.casefold() for name in names]) for piece in pieces]
        features = pa.concat_tables(columns, promote_options="permissive").rename_columns(names)
        return cls(pa.concat_tables(piece.keys for piece in pieces), features)

    def take(self, rows: Ints) -> "TableRows":
        """These rows, which must rise."""
        features = _take(self.features, rows) if self.features.num_columns else self.features
        return TableRows(_take(self.keys, rows), features)

    def split(self, groups: Ints) -> dict[int, "TableRows"]:
        """By each row's group. Those of the group -1 are left out."""
        order = np.argsort(groups, kind="stable")
        pieces = np.split(order, streak_starts(groups[order])[1:-1])
        return {
            int(groups[rows[0]]): self if len(pieces) == 1 else self.take(rows)
            for rows in pieces
            if len(rows) and groups[rows[0]] >= 0
        }

    def __reduce__(self) -> tuple[Any, ...]:
        """Compressed, since ids as text and indicators can take far more than their frame."""
        return _unpacked, (_packed(self.keys), _packed(self.features))

    def __getitem__(self, column: str) -> NDArray[Any]:
        values: NDArray[Any] = self.keys[column].to_numpy()
        return values


def _take(table: pa.Table, rows: Ints) -> pa.Table:
    """Chunk by chunk. Arrow's `take` would join all chunks first, which fails at 2 GiB of text."""
    chunks = table.to_batches()
    starts = starts_of(np.array([len(chunk) for chunk in chunks], np.int64))
    cuts = enumerate(pairwise(rows.searchsorted(starts)))
    taken = [chunks[at].take(rows[a:b] - starts[at]) for at, (a, b) in cuts if a < b]
    return pa.Table.from_batches(taken, table.schema).combine_chunks()


def _packed(table: pa.Table) -> pa.Buffer:
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(compression="lz4")
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue()


def _unpacked(*tables: pa.Buffer) -> TableRows:
    return TableRows(*(pa.ipc.open_stream(table).read_all() for table in tables))


class _Nodes:
    """Finds a node by its query and id. Nodes are numbered in order of (query, id as text)."""

    def __init__(self, queries: pa.Array, rows: TableRows) -> None:
        self.queries = as_large(queries)
        self.problems: list[Problem] = []
        with self.id_limit():
            self.ids = pc.unique(rows.keys["node"]).sort()
        keys = self.key(rows["query"], self.codes(rows.keys["node"]))
        self.keys, self.rows, counts = np.unique(keys, return_index=True, return_counts=True)
        self.query, self.code = np.divmod(self.keys, len(self.ids) + 1)
        self.report(
            "nodes: a node stands twice in its query",
            "Keep one row for each query and node.",
            self.query[counts > 1],
            node=as_large(self.ids).take(self.code[counts > 1]),
        )

    def id_limit(self) -> AbstractContextManager[None]:
        first, last = (quote(self.queries[at].as_py()) for at in (0, -1))
        many = f"queries {first} to {last}, which are loaded together,"
        return id_limit(f"The node ids of {many if len(self.queries) > 1 else f'query {first}'}")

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
    numbers: Ints,
    queries: pa.Array,
    nodes: TableRows,
    edges: TableRows,
    labels: TableRows,
    candidates: pa.Table,
    needs_seeds: bool,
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
        "Mark at least one of its nodes, or drop the seed column to make every node a seed. A "
        "model with a floor needs none.",
        np.flatnonzero((seeds == 0) & (sizes > 0) & needs_seeds),
    )
    dangling = np.bincount(source, minlength=len(seed)) == 0
    order = np.argsort(index.query * 3 + np.where(seed, 0, 1 + dangling), kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    local = place - starts_of(sizes)[index.query]

    by_ends = edge_order(place[target] * len(place) + place[source], edges, edge_rows)
    edge_counts = np.bincount(index.query[source], minlength=len(queries))
    dtype = np.float32 if _single_precision(nodes) and _single_precision(edges) else np.float64
    named = candidates["query"].to_numpy()
    excluded = ~allowed(candidates, labels["query"], labels.keys["node"])
    lost = named[index.find(named, index.codes(candidates["node"])) < 0], labels["query"][excluded]
    labels = labels.take(np.flatnonzero(~excluded)) if excluded.any() else labels
    labelled = index.find(labels["query"], index.codes(labels.keys["node"]))
    judged, conflicts = judged_of(queries, labels, np.append(local, -1)[labelled])
    with index.id_limit():
        ids = index.ids.take(index.code[order])
    graphs = Graphs(
        numbers,
        queries,
        ids,
        judged,
        index.code[order].astype(np.int32),
        plan(sizes, seeds, edge_counts, local[source[by_ends]], local[target[by_ends]]),
        _tiled(nodes.features, index.rows[order], sizes, dtype),
        _tiled(edges.features, edge_rows[by_ends], edge_counts, dtype),
        allowed(candidates, index.query[order], ids),
        np.column_stack([np.bincount(own, minlength=len(queries)) for own in lost]),
    )
    return graphs, index.problems + conflicts


def _own_edges(index: _Nodes, edges: TableRows) -> tuple[Ints, Ints, Ints]:
    """The rows of the edges, and the numbers of their ends."""
    query = edges["query"]
    ends = {end: index.find(query, index.codes(edges.keys[end])) for end in ("source", "target")}
    for end, found in ends.items():
        lacking = found < 0
        index.report(
            f"edges: the {end} of an edge is not among its query's nodes",
            f"Add the node to the nodes table. {drop_unknown_hint()}",
            query[lacking],
            **{name: as_large(edges.keys[name].filter(lacking)) for name in ends},
        )
    rows = np.flatnonzero((ends["source"] >= 0) & (ends["target"] >= 0))
    return rows, ends["source"][rows], ends["target"][rows]


def _shared_edges(index: _Nodes, edges: TableRows) -> tuple[Ints, Ints, Ints]:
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


def edge_order(keys: Ints, edges: TableRows, rows: Ints) -> Ints:
    """By their keys; parallel edges by their features."""
    order = np.argsort(keys)
    if edges.features.num_columns and (same := np.diff(keys[order]) == 0).any():
        tied = np.append(same, False) | np.append(False, same)
        own = np.sort(order[tied])
        features = (column.to_numpy()[rows[own]] for column in edges.features.columns)
        order[tied] = own[np.lexsort([*features, keys[own]])]
    return order


def _single_precision(rows: TableRows) -> bool:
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


def judged_of(queries: pa.Array, labels: TableRows, nodes: Ints) -> tuple[Judged, list[Problem]]:
    """`nodes` has each label's node as the kernels know it, or -1 if the walk has no such node."""
    ids = pc.unique(labelled := as_large(labels.keys["node"])).sort()
    query, grade = labels["query"], labels["label"]
    code = np.asarray(pc.index_in(labelled, ids), np.int64)
    _, kept, group = np.unique(query * len(ids) + code, return_index=True, return_inverse=True)
    conflicts = kept[np.unique(group[grade != grade[kept][group]])]
    problems = problems_of(
        "labels: a node has two different labels",
        "Keep one label for each query and node.",
        query=as_large(queries).take(query[conflicts]),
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


def assemble_network(
    nodes: TableRows | None, edges: TableRows, seed_ids: Sequence[pa.ChunkedArray]
) -> tuple[Network, list[Problem]]:
    """Without `nodes`, they are the ids in the edges and the seeds."""
    ends = [edges.keys["source"], edges.keys["target"]]
    problems: list[Problem] = []
    if nodes is None:
        linked, seeds = distinct_ids(ends), distinct_ids(seed_ids)
        ids = distinct_ids([linked, seeds])
        if len(linked) and len(seeds) and len(ids) == len(linked) + len(seeds):
            problems.append(no_match("seeds: none is an end of an edge", linked.sort()))
        nodes = TableRows(
            pa.table({"node": ids, "candidate": np.ones(len(ids), bool)}), pa.table({})
        )
    ids = distinct_ids([nodes.keys["node"]]).sort()
    places = np.asarray(pc.index_in(nodes.keys["node"], ids))
    _, rows, counts = np.unique(places, return_index=True, return_counts=True)
    problems += problems_of(
        "nodes: a node stands twice", "Keep one row for each node.", node=ids.filter(counts > 1)
    )
    source, target = (np.asarray(pc.index_in(end, ids).fill_null(-1), np.int64) for end in ends)
    known = (source >= 0) & (target >= 0)
    if not known.all():
        lacking = distinct_ids([ends[0].filter(source < 0), ends[1].filter(target < 0)]).sort()
        edge_count = counted(int((~known).sum()), "edge")
        what = f"edges: in {edge_count}, an end of an edge is not among the nodes"
        case = f"the nodes table lacks {counted(len(lacking), 'id')}, such as {quote(lacking[0])}"
        remedy = f"Use the same ids in both tables, or add the nodes. {drop_unknown_hint()}"
        problems.append(Problem(what, case, remedy))
    kept = np.flatnonzero(known)
    kept = kept[edge_order(source[kept] * len(ids) + target[kept], edges, kept)]
    starts = starts_of(np.bincount(source[kept], minlength=len(ids)))
    adjacency = Adjacency(starts, target[kept].astype(np.uint32), nodes["candidate"][rows])
    features = PlainTable.of(nodes.features, rows), PlainTable.of(edges.features, kept)
    return Network(ids, adjacency, *features), problems


def distinct_ids(columns: Sequence[pa.Array | pa.ChunkedArray]) -> pa.Array:
    """As one array, whose offsets have 32 bits. That also keeps the kernels' indices in range."""
    with id_limit("The network's ids"):
        return pc.unique(pa.chunked_array([pc.unique(ids) for ids in columns], pa.string()))


def assemble_queries(
    queries: pa.Array,
    network: Network,
    seeds: TableRows,
    labels: TableRows,
    candidates: pa.Table,
    needs_seeds: bool,
) -> tuple[NetworkQueries, list[Problem]]:
    size, count = len(network.nodes), len(queries)
    places = network.places(seeds.keys["node"])
    known = np.flatnonzero(places >= 0)
    keys = seeds["query"][known] * size + places[known]
    keys, rows, repeats = np.unique(keys, return_index=True, return_counts=True)
    (query, nodes), rows = np.divmod(keys, size), known[rows]
    problems = problems_of(
        "seeds: a node stands twice in its query",
        "Keep one row for each query and node.",
        query=as_large(queries).take(query[repeats > 1]),
        node=as_large(network.nodes).take(nodes[repeats > 1]),
    )
    starts, is_candidate = starts_of(np.bincount(query, minlength=count)), seeds["candidate"][rows]
    lists, unknown_candidates = lists_of(candidates, count, network, keys[~is_candidate])

    labelled = network.places(labels.keys["node"])
    excluded = np.isin(labels["query"] * size + labelled, keys[~is_candidate])
    excluded = (labelled >= 0) & (
        excluded | ~np.append(network.adjacency.candidate, True)[labelled]
    )
    excluded |= ~allowed(candidates, labels["query"], labels.keys["node"])
    lost = seeds["query"][places < 0], labels["query"][excluded]
    unknown_seeds, excluded_labels = (np.bincount(own, minlength=count) for own in lost)
    if needs_seeds:
        is_ranked = ranked_without_floor(np.diff(starts), unknown_seeds, lists.allows)
        labelled[~is_ranked[labels["query"]]] = -1
    kept = np.flatnonzero(~excluded)
    judged, conflicts = judged_of(queries, labels.take(kept), labelled[kept])

    dropped = np.column_stack([unknown_seeds, unknown_candidates, excluded_labels])
    own = nodes.astype(np.uint32), is_candidate, PlainTable.of(seeds.features, rows, starts)
    batch = NetworkQueries(
        np.arange(count), queries, network.nodes, judged, network, *own, lists, dropped
    )
    return batch, problems + conflicts


class Counts(NamedTuple):
    """By query."""

    seeds: Ints
    unknown_seeds: Ints
    unknown_candidates: Ints
    excluded_labels: Ints
    labels: Ints
    """Those of candidates, and of ids that are no node."""
    placed_labels: Ints
    """Those of candidates, where the query is ranked."""
    relevant: Ints
    """The ones of these above grade 0."""
    ranked_without_floor: Ints
    """1 or 0."""

    def problems(self, network: Network, needs_seeds: bool) -> Iterator[Problem]:
        if not self.seeds.any() and (needs_seeds or self.unknown_seeds.any()):
            yield no_match("seeds: none is a node of the graph", network.nodes)
        elif not network.adjacency.candidate.any():
            yield NO_CANDIDATE
        elif not (self.labels + self.excluded_labels).any() or self.relevant.any():
            return
        elif needs_seeds and not (self.labels + self.excluded_labels)[self.seeds > 0].any():
            yield Problem("labels: none is of a query that has seeds", remedy=_SAME_IDS)
        elif self.excluded_labels.any():
            remedy = "Label what is to be found, and not what a query already has."
            yield Problem("labels: no relevant node is a candidate", remedy=remedy)
        elif not self.placed_labels.any():
            yield no_match("labels: none is a node of the graph", network.nodes)

    def notices(self, network: Network, needs_seeds: bool) -> Iterator[str]:
        if not len(network.adjacency.targets) and needs_seeds:
            yield NO_EDGES
        if count := self.unknown_seeds.sum():
            yield f"Dropped {counted(count, 'seed')} that the nodes table lacks."
        is_ranked = (self.ranked_without_floor > 0) | (not needs_seeds)
        if count := (~is_ranked if needs_seeds else self.seeds == 0).sum():
            fate = "get no rows and have metrics of 0" if needs_seeds else "only a floor ranks"
            yield f"Queries without seeds, which {fate}: {count:,}."
        yield from candidate_notices(self.unknown_candidates, self.excluded_labels)
        if count := (self.labels - self.placed_labels)[is_ranked].sum():
            yield f"Judged nodes that are not in the graph, and count as missed: {count:,}."


def count_rows(batch: NetworkQueries) -> Ints:
    """[query, field of `Counts`]."""
    judged = batch.judged
    relevant = reduce_groups(np.add, (judged.grades > 0) * 1, judged.starts, 0)
    labels = np.diff(judged.every_start), np.diff(judged.starts), relevant
    seeds = np.diff(batch.seed_starts)
    return np.column_stack([seeds, batch.dropped, *labels, batch.ranked_without_floor()])


def no_match(what: str, ids: pa.Array) -> Problem:
    examples = ", ".join(map(repr, ids[:3].to_pylist()))
    return Problem(what, f"the graph's ids are like {examples}" if examples else "", _SAME_IDS)
