"""Assign the queries to the workers, and let each read its own."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank import threads
from sprank.arrays import Ints, even_cuts
from sprank.datasets.assemble import TableRows, assemble, assemble_network, assemble_queries
from sprank.datasets.batch import Batch, Graphs, Shard
from sprank.datasets.catalog import Catalog
from sprank.datasets.kinds import with_kinds
from sprank.datasets.network import NetworkQueries
from sprank.datasets.request import DataRequest
from sprank.datasets.survey import Checksums, checksums_of
from sprank.errors import InputError
from sprank.problems import Problem, changed
from sprank.tables import limits
from sprank.tables.discovery import Part
from sprank.tables.reading import no_keys, read_part
from sprank.tables.source import Kind
from sprank.tables.strict.cells import as_large

_BATCH_ROWS = 2_000_000
_BATCHES_PER_THREAD = 16
"""One more thread builds for so many, which keeps the added memory under a tenth."""


@dataclass(frozen=True)
class ShardSpec:
    """Some queries, in order, and the parts that hold their rows. The rest is as in `Catalog`."""

    request: DataRequest
    checksums: list[Checksums]
    features: Mapping[Kind, tuple[str, ...]]
    queries: pa.Array
    numbers: Ints
    work: Ints
    cut_rows: Mapping[Kind, TableRows]
    """Its own rows of the tables in memory, which are then not among the parts."""


class Assignment:
    """The queries that one worker walks in a training step: here, those of its own shard."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        self.batches = batches

    def select(self, numbers: Ints) -> list[Ints]:
        """This worker's share of these rising query numbers, as places in each batch."""
        found = ((batch.numbers, batch.numbers.searchsorted(numbers)) for batch in self.batches)
        return [at[own.take(at, mode="clip") == numbers] for own, at in found]


class Replica(Assignment):
    """One of `count` workers that all hold a network's queries, and so can balance each sample.

    A step waits for the busiest worker, and chance would give one more of a small sample.
    """

    def __init__(self, count: int, index: int, whole: NetworkQueries) -> None:
        pa.default_memory_pool().release_unused()  # what this worker read for the survey
        super().__init__([whole])
        self.count, self.index, self.whole = count, index, whole

    def shard(self) -> Shard:
        """Its round-robin share, so that any range of the queries keeps all workers busy."""
        queries = np.arange(self.index, len(self.whole.queries), self.count)
        return [self.whole.only(queries) if self.count > 1 else self.whole]

    def select(self, numbers: Ints) -> list[Ints]:
        return [numbers[snake_order(self._costs[numbers], self.count) == self.index]]

    @cached_property
    def _costs(self) -> Ints:
        return self.whole.seed_edges()


def snake_order(costs: Ints, count: int) -> Ints:
    """Each item's worker, if they are sorted by falling cost and assigned in snake order."""
    lap, place = np.divmod(np.argsort(np.argsort(-costs, kind="stable")), count)
    return np.where(lap % 2, count - 1 - place, place)


def shard_specs(catalog: Catalog, count: int) -> list[ShardSpec]:
    """At most `count`, of equal work. Queries of one part stay together, to spare reads."""
    work = sum(catalog.rows.values(), np.ones(len(catalog.queries), np.int64))
    home = np.zeros(len(work), np.int64)
    for index, part in enumerate(catalog.request.parts):
        if part.kind == "nodes":
            home[catalog.queries_by_part[index]] = index
    order = np.argsort(home, kind="stable")
    shards = [np.sort(order[cut]) for cut in even_cuts(work[order], count)]
    frames = _cut_frames(catalog, shards) if len(shards) > 1 else {}

    def spec(shard: int, numbers: Ints) -> ShardSpec:
        mine = np.zeros(len(work), bool)
        mine[numbers] = True
        # A part that seemed to hold no query goes with the first, so that it too is read twice.
        needed = [
            part.kind not in frames and (own is None or mine[own if len(own) else 0].any())
            for part, own in zip(catalog.request.parts, catalog.queries_by_part, strict=True)
        ]
        request = catalog.request.only(list(compress(catalog.request.parts, needed)))
        surveyed = request, list(compress(catalog.checksums, needed)), catalog.features
        rows = {kind: pieces[shard] for kind, pieces in frames.items() if shard in pieces}
        return ShardSpec(*surveyed, catalog.queries.take(numbers), numbers, work[numbers], rows)

    return [spec(*shard) for shard in enumerate(shards)]


def _cut_frames(catalog: Catalog, shards: list[Ints]) -> dict[Kind, dict[int, TableRows]]:
    """By shard, the tables in memory that have queries. Each is read whole, as in the survey."""
    owners, frames = np.full(len(catalog.queries) + 1, -1), {}
    for shard, numbers in enumerate(shards):
        owners[numbers] = shard
    for index, part in enumerate(catalog.request.parts):
        if part.in_memory and catalog.queries_by_part[index] is not None:
            rows = _read(catalog, part, catalog.checksums[index])
            frames[part.kind] = rows.split(owners[_places(rows, catalog.queries)])
    return frames


def load(spec: ShardSpec) -> tuple[Shard, list[Problem]]:
    """Read a shard's rows, then build it batch by batch, freeing the rows as it goes."""
    cuts = even_cuts(spec.work, -(-int(spec.work.sum()) // _BATCH_ROWS))
    reader = _Reader(spec, np.array([cut[0] for cut in cuts]))
    for kind, rows in spec.cut_rows.items():
        reader.add(kind, rows)
    if shared := reader.pieces["edges", None]:
        every = [rows for batch in range(len(cuts)) for rows in reader.pieces["nodes", batch]]
        _check_expansion(every, shared)

    def build(batch: int) -> tuple[Graphs, list[Problem]]:
        nodes, labels, cut = reader.pop("nodes", batch), reader.pop("labels", batch), cuts[batch]
        edges = reader.joined("edges", shared) if shared else reader.pop("edges", batch)
        own = spec.numbers[cut], spec.queries.take(cut)
        candidates = reader.pop("candidates", batch).keys
        graphs, problems = assemble(
            *own, nodes, edges, labels, candidates, spec.request.needs_seeds
        )
        del nodes, edges, labels, candidates
        pa.default_memory_pool().release_unused()
        return with_kinds(graphs, problems, reader.pop("kinds", batch).keys)

    # Building a batch takes about its size again, or that of a shared graph.
    batches, at_once = range(len(cuts)), 1 if shared else 1 + len(cuts) // _BATCHES_PER_THREAD
    rounds = (batches[at : at + at_once] for at in batches[::at_once])
    built = [batch for own in rounds for batch in threads.map_kernels(build, own)]
    return [graphs for graphs, _ in built], [problem for _, found in built for problem in found]


def load_network(catalog: Catalog) -> tuple[NetworkQueries, list[Problem]]:
    """The graph and all its queries, built in the driver."""
    reader = _Reader(catalog, np.zeros(1, np.int64))
    has_nodes = any(part.kind == "nodes" for part in catalog.request.parts)
    nodes, edges = reader.pop("nodes", None) if has_nodes else None, reader.pop("edges", None)
    seeds, labels = reader.pop("seeds", 0), reader.pop("labels", 0)
    if not catalog.request.reads_grades:
        labels = reader.joined("labels", [])
    network, problems = assemble_network(nodes, edges, [seeds.keys["node"]])
    del nodes, edges
    pa.default_memory_pool().release_unused()
    candidates, needs_seeds = reader.pop("candidates", 0).keys, catalog.request.needs_seeds
    whole, more = assemble_queries(catalog.queries, network, seeds, labels, candidates, needs_seeds)
    return with_kinds(whole, problems + more, reader.pop("kinds", 0).keys)


class _Reader:
    """Reads surveyed parts again. Every load does, also that of a worker that takes over later."""

    def __init__(self, surveyed: Catalog | ShardSpec, firsts: Ints) -> None:
        self.request, self.features = surveyed.request, surveyed.features
        self.queries, self.firsts = surveyed.queries, firsts
        self.pieces: dict[tuple[Kind, int | None], list[TableRows]] = defaultdict(list)
        """By table and batch, which is None for the rows that all queries share."""
        for part, checksums in zip(self.request.parts, surveyed.checksums, strict=True):
            self.add(part.kind, _read(surveyed, part, checksums))
            pa.default_memory_pool().release_unused()

    def add(self, kind: Kind, rows: TableRows) -> None:
        """Each query becomes its place in its batch."""
        if not len(keys := rows.keys):
            return
        if "query" not in keys.column_names:
            self.pieces[kind, None].append(rows)
            return
        places = _places(rows, self.queries)
        batches = np.searchsorted(self.firsts, places, side="right") - 1
        column, places = keys.column_names.index("query"), places - self.firsts[batches]
        rows = replace(rows, keys=keys.set_column(column, "query", pa.array(places)))
        for batch, own in rows.split(batches).items():
            self.pieces[kind, batch].append(own)

    def pop(self, kind: Kind, batch: int | None) -> TableRows:
        return self.joined(kind, self.pieces.pop((kind, batch), []))

    def joined(self, kind: Kind, pieces: list[TableRows]) -> TableRows:
        return TableRows.joined(pieces, no_keys(kind, self.request.is_network), self.features[kind])


def _read(surveyed: Catalog | ShardSpec, part: Part, checksums: Checksums) -> TableRows:
    request, names = surveyed.request, frozenset(surveyed.features[part.kind])
    found = read_part(part, request.options, replace(request.selections[part.kind], only=names))
    if checksums_of(found) != checksums:
        raise changed(f"A second reading of {part.name} differs from the first", found.problems)
    folded = [name.casefold() for name in found.features.column_names]
    return TableRows(found.keys, found.features.rename_columns(folded))


def _places(rows: TableRows, queries: pa.Array) -> Ints:
    """Of each row's query, or -1."""
    return np.asarray(pc.index_in(rows.keys["query"], queries).fill_null(-1))


def _check_expansion(nodes: list[TableRows], shared: list[TableRows]) -> None:
    def ids(pieces: list[TableRows], column: str) -> pa.ChunkedArray:
        chunks = [chunk for piece in pieces for chunk in piece.keys[column].chunks]
        return as_large(pa.chunked_array(chunks, pa.string()))

    degrees = pc.value_counts(ids(shared, "source"))
    visits = pc.sum(degrees.field(1).take(pc.index_in(ids(nodes, "node"), degrees.field(0))))
    if (visits.as_py() or 0) > limits.SHARED_EDGES:
        raise InputError(
            f"The shared graph expands to more than {limits.SHARED_EDGES:,} edges on one worker. "
            "Use more workers, fewer nodes for each query, or edges with a query column."
        )
