"""Deal the queries out to the workers, and let each read its own."""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Ints, even_cuts, streak_starts
from sprank.datasets.assemble import Rows, assemble
from sprank.datasets.catalog import Catalog
from sprank.datasets.digests import Digests, digests_of
from sprank.datasets.network import NetworkQueries, Shard, Turn
from sprank.datasets.network_assembly import assemble_network, assemble_queries
from sprank.datasets.request import KINDS, Request
from sprank.errors import InputError
from sprank.problems import Problem, changed
from sprank.tables import Part, Reading, limits, read_part
from sprank.tables.reading import no_keys
from sprank.tables.source import Kind

_BATCH_ROWS = 2_000_000


@dataclass(frozen=True)
class Hand:
    """Some queries, in order, and the parts that hold their rows."""

    request: Request
    digests: list[Digests]
    """What the survey read in each of the parts."""
    numbers: Ints
    queries: pa.Array
    work: Ints
    features: dict[Kind, tuple[str, ...]]


@dataclass(frozen=True)
class Loaded:
    shard: Shard
    problems: list[Problem]


def deal(catalog: Catalog, count: int) -> list[Hand]:
    """At most `count` hands of equal work. Queries of one part stay together, to spare reads."""
    work = sum(catalog.rows.values(), np.ones(len(catalog.queries), np.int64))
    home = np.zeros(len(work), np.int64)
    for index, (part, held) in enumerate(zip(catalog.request.parts, catalog.holders, strict=True)):
        if part.kind == "nodes":
            home[held] = index
    order = np.argsort(home, kind="stable")
    return [_hand(catalog, np.sort(order[cut]), work) for cut in even_cuts(work[order], count)]


def _hand(catalog: Catalog, numbers: Ints, work: Ints) -> Hand:
    mine = np.zeros(len(work), bool)
    mine[numbers] = True
    # A part that seemed to hold no query goes with the first, so that it too is read twice.
    needed = [held is None or mine[held if len(held) else 0].any() for held in catalog.holders]
    return _with_parts(catalog, needed, numbers, work)


def _with_parts(catalog: Catalog, needed: list[Any], numbers: Ints, work: Ints) -> Hand:
    request = catalog.request.only(list(compress(catalog.request.parts, needed)))
    digests = list(compress(catalog.digests, needed))
    queries = catalog.queries.take(numbers)
    return Hand(request, digests, numbers, queries, work[numbers], dict(catalog.features))


def load(hand: Hand) -> Loaded:
    """Read a hand's rows, then build it batch by batch, freeing the rows as it goes."""
    cuts = even_cuts(hand.work, -(-int(hand.work.sum()) // _BATCH_ROWS))
    firsts = np.array([cut[0] for cut in cuts])
    pieces = _read(hand, firsts)
    if shared := pieces["edges", None]:
        _check_expansion([rows for b in range(len(cuts)) for rows in pieces["nodes", b]], shared)
    loaded = Loaded([], [])
    for batch, cut in enumerate(cuts):
        nodes, edges, labels = (
            _joined(hand, kind, pieces.pop((kind, batch), [])) for kind in KINDS if kind != "seeds"
        )
        if shared:
            edges = _joined(hand, "edges", shared)
        queries = hand.queries.take(cut)
        graphs, problems = assemble(hand.numbers[cut], queries, nodes, edges, labels)
        loaded.shard.append(graphs)
        loaded.problems.extend(problems)
        del nodes, edges, labels
        pa.default_memory_pool().release_unused()
    return loaded


def load_network(catalog: Catalog) -> tuple[NetworkQueries, list[Problem]]:
    """The graph and all its queries, built in the driver."""
    every = [True] * len(catalog.request.parts)
    hand = _with_parts(catalog, every, np.arange(len(catalog.queries)), catalog.own_rows)
    pieces = _read(hand, np.zeros(1, np.int64))
    nodes, edges = (_joined(hand, kind, pieces.pop((kind, None), [])) for kind in KINDS[:2])
    seeds, labels = (_joined(hand, kind, pieces.pop((kind, 0), [])) for kind in KINDS[2:])
    has_nodes = any(part.kind == "nodes" for part in catalog.request.parts)
    network, problems = assemble_network(nodes if has_nodes else None, edges, [seeds.keys["node"]])
    del nodes, edges
    pa.default_memory_pool().release_unused()
    whole, more = assemble_queries(hand.queries, network, seeds, labels)
    return whole, problems + more


def take_turn(count: int, number: int, whole: NetworkQueries) -> Turn:
    pa.default_memory_pool().release_unused()  # what this worker read for the survey
    return Turn(number, count, whole)


def _read(hand: Hand, firsts: Ints) -> dict[tuple[Kind, int | None], list[Rows]]:
    """By kind and batch, which is None for the rows that all queries share."""
    pieces: dict[tuple[Kind, int | None], list[Rows]] = defaultdict(list)
    for part, digests in zip(hand.request.parts, hand.digests, strict=True):
        for batch, rows in _by_batch(hand, _read_again(hand, part, digests), firsts).items():
            pieces[part.kind, batch].append(rows)
        pa.default_memory_pool().release_unused()
    return pieces


def _joined(hand: Hand, kind: Kind, pieces: list[Rows]) -> Rows:
    return Rows.joined(pieces, no_keys(kind, hand.request.is_network), hand.features[kind])


def _read_again(hand: Hand, part: Part, surveyed: Digests) -> Reading:
    """Every load comes through here, also that of a worker that takes over hours later."""
    wanted = replace(hand.request.selections[part.kind], only=frozenset(hand.features[part.kind]))
    reading = read_part(part, hand.request.options, wanted)
    if digests_of(reading) != surveyed:
        raise changed(f"A second reading of {part.name} differs from the first", reading.problems)
    return reading


def _by_batch(hand: Hand, reading: Reading, firsts: Ints) -> dict[int | None, Rows]:
    """A part's rows by batch, with each query as its place in that batch."""
    keys = reading.keys
    if not len(keys):
        return {}
    features = reading.features.rename_columns(
        [n.casefold() for n in reading.features.column_names]
    )
    if "query" not in keys.column_names:
        return {None: Rows(keys, features)}
    places = pc.index_in(keys["query"], hand.queries).fill_null(-1).to_numpy()
    batches = np.searchsorted(firsts, places, side="right") - 1
    column = keys.column_names.index("query")
    whole = Rows(keys.set_column(column, "query", pa.array(places - firsts[batches])), features)
    order = np.argsort(batches, kind="stable")
    split = np.split(order, streak_starts(batches[order])[1:-1])
    return {
        int(batches[rows[0]]): whole if len(split) == 1 else whole.take(rows)
        for rows in split
        if batches[rows[0]] >= 0
    }


def _check_expansion(nodes: list[Rows], shared: list[Rows]) -> None:
    def ids(pieces: list[Rows], column: str) -> pa.ChunkedArray:
        return pa.chunked_array([c for p in pieces for c in p.keys[column].chunks], pa.string())

    degrees = pc.value_counts(ids(shared, "source"))
    visits = pc.sum(degrees.field(1).take(pc.index_in(ids(nodes, "node"), degrees.field(0))))
    if (visits.as_py() or 0) > limits.SHARED_EDGES:
        raise InputError(
            f"The shared graph expands to more than {limits.SHARED_EDGES:,} edges on one worker. "
            "Use more workers, fewer nodes for each query, or edges with a query column."
        )
