"""A digest of each table's content, whatever its format, row order, parts or workers.

Checkpoints store these digests, so what is hashed here is part of their format. A query's digest is
a hash of some pieces, with numbers as float64. A network's graph always takes SHA-256.
"""

import hashlib
import math
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sprank.arrays import Floats, Ints, even_cuts, groups_of, sizes_of, starts_of
from sprank.datasets.batch import FeatureTable, Graphs, TiledTable
from sprank.datasets.dataset import Dataset, NetworkDataset
from sprank.datasets.network import NetworkQueries
from sprank.datasets.request import KINDS
from sprank.kernels.simd.tiles import TILE
from sprank.model.blocks import SIDES
from sprank.tables.source import Kind
from sprank.workers.seam import each

Words = NDArray[np.uint64]

_LazyPiece = Callable[[int, int], "Piece"]
"""Gives a piece for the queries from the first up to the second."""
_VALUES_AT_ONCE, _KEYS = 1 << 20, 8
"""A row has about so many values beside its features."""


class Piece(NamedTuple):
    """One part of each query's content."""

    values: NDArray[Any]
    """Flat: bytes, or little-endian float64."""
    starts: Ints
    """After the first piece, one query may stand for all."""


def _splitmix(pieces: Iterable[Piece]) -> int:
    """64 bits, against accidents. All queries go at once, where a library would take each alone."""
    digests: Any = np.uint64(0)
    for values, starts in pieces:
        sizes = sizes_of(starts)
        sums = np.arange(len(values) + 1, dtype=np.uint64)
        words = sums[1:]
        words -= np.repeat(starts[:-1].view(np.uint64), sizes)  # each one's place in its query
        words *= np.uint64(0x9E3779B97F4A7C15)
        words += values.view(f"<u{values.itemsize}")
        np.cumsum(_mixed(words), out=words)
        digests = _mixed(digests + np.diff(sums[starts]) + sizes.view(np.uint64))
    return _total(digests.astype("<u8").view("<u4").reshape(-1, 2))


def _mixed(words: Words) -> Words:
    """SplitMix64's finaliser, in place."""
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    words ^= words >> np.uint64(31)
    return words


def _sha256(pieces: Iterable[Piece]) -> int:
    """The first half of the SHA-256 of the pieces, each after its length."""
    framed = []
    for values, starts in pieces:
        lengths = sizes_of(starts) * values.itemsize
        framed += [_binary(lengths, np.arange(len(starts))), _binary(values, starts)]
    framed = [own if len(own) == len(framed[0]) else own[0] for own in framed]
    joined = pc.binary_join_element_wise(*framed, pa.scalar(b"", pa.large_binary()))
    digests = b"".join([hashlib.sha256(m).digest() for m in joined.to_numpy(zero_copy_only=False)])
    return _total(np.frombuffer(digests, "<u4").reshape(-1, 8)[:, :4])


def _binary(values: NDArray[Any], starts: Ints) -> pa.LargeBinaryArray:
    buffers = [None, pa.py_buffer(starts * values.itemsize), pa.py_buffer(values)]
    return pa.Array.from_buffers(pa.large_binary(), len(starts) - 1, buffers)


def _total(digits: NDArray[np.uint32]) -> int:
    """Of numbers as [number, digit], with the lowest digit first."""
    return sum(int(own) << 32 * at for at, own in enumerate(digits.sum(axis=0, dtype=np.uint64)))


Hash = Literal["splitmix", "sha256"]
HASHES: dict[Hash, Callable[[Iterable[Piece]], int]] = {"splitmix": _splitmix, "sha256": _sha256}
NEWEST_HASH: Hash = "splitmix"


def fingerprint(dataset: Dataset, by: Hash = NEWEST_HASH) -> dict[str, str]:
    """A table's digest is the sum of its queries' digests."""
    batches = each(dataset.shards, _batch_digests, by, dataset.catalog.request.has_candidates)
    sums = {kind: sum(own.get(kind, 0) for own in batches) for kind in set().union(*batches)}
    if isinstance(dataset, NetworkDataset):
        network, adjacency = dataset.network, dataset.network.adjacency
        nodes, edges = network.node_features, network.edge_features
        sums["nodes"] = _digest(
            *_text(network.nodes), adjacency.candidate, _names(nodes), nodes.values
        )
        sums["edges"] = _digest(adjacency.starts, adjacency.targets, _names(edges), edges.values)
    return {kind: f"{sums[kind] % 2**128:032x}" for kind in KINDS if kind in sums}


def _batch_digests(
    batch: Graphs | NetworkQueries, by: Hash, has_candidates: bool
) -> dict[Kind, int]:
    judged = batch.judged
    tables = _of_graphs(batch) if isinstance(batch, Graphs) else _of_seeds(batch)
    tables["labels"].append(_numbers(judged.every_grade, judged.every_start))
    if not has_candidates:
        del tables["candidates"]
    lengths, text = _text(batch.queries)
    queries = _bytes(text, starts_of(lengths))
    by_side = (batch.features(side) for side in SIDES)
    values = lengths + sum(np.diff(own.starts) * (len(own.names) + _KEYS) for own in by_side)
    cuts = even_cuts(values, -(-int(values.sum()) // _VALUES_AT_ONCE))
    spans = [(cut[0], cut[-1] + 1) for cut in cuts]
    digests = {
        kind: sum(HASHES[by](piece(a, b) for piece in (queries, *pieces)) for a, b in spans)
        for kind, pieces in tables.items()
    }
    if batch.kinds is not None:
        pairs = zip(batch.queries.to_pylist(), batch.kinds.to_pylist(), strict=True)
        digests["kinds"] = sum(_digest(q.encode(), kind.encode()) for q, kind in pairs if kind)
    return digests


def _of_graphs(graphs: Graphs) -> dict[Kind, list[_LazyPiece]]:
    """Rows are put in text order, since the kernels' order would tie the nodes to the edges."""
    judged, starts, edge_starts = graphs.judged, graphs.starts, graphs.edge_features.starts
    query = groups_of(starts)
    order = np.argsort(query << 32 | graphs.text_order, kind="stable")
    places = np.arange(len(query)) - starts[query]
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order))
    ends, labelled = rank[graphs.edge_ends()], rank[graphs.judged_rows()]
    by_ends = np.argsort(ends[0] * len(rank) + ends[1], kind="stable")
    by_node, (lengths, text) = np.argsort(labelled), _text(graphs.nodes.take(order))
    return {
        "nodes": [
            _numbers(lengths, starts),
            _bytes(text, starts_of(lengths)[starts]),
            _numbers(graphs.is_seed()[order], starts),
            _same(_names(graphs.node_features)),
            _tiled(graphs.node_features, order),
        ],
        "edges": [
            _numbers(places[ends.T[by_ends]], edge_starts),
            _same(_names(graphs.edge_features)),
            _tiled(graphs.edge_features, by_ends),
        ],
        "labels": [
            _numbers(own[by_node], judged.starts) for own in (places[labelled], judged.grades)
        ],
        "candidates": [_numbers(graphs.candidate[order], starts)],
    }


def _of_seeds(batch: NetworkQueries) -> dict[Kind, list[_LazyPiece]]:
    judged, starts, features = batch.judged, batch.seed_starts, batch.seed_features
    seeds = (_numbers(own, starts) for own in (batch.seeds, batch.seed_is_candidate))
    width = len(features.names)
    values = features.values.ravel()[np.argsort(np.tile(groups_of(starts), width), kind="stable")]
    return {
        "seeds": [*seeds, _same(_names(features)), _numbers(values, width * starts)],
        "labels": [_numbers(own, judged.starts) for own in (judged.nodes, judged.grades)],
        "candidates": [
            _numbers(batch.lists.nodes, batch.lists.starts),
            _numbers(batch.lists.allows, np.arange(len(starts))),
        ],
    }


def _numbers(rows: NDArray[Any], starts: Ints) -> _LazyPiece:
    return lambda a, b: _by_query(rows[starts[a] : starts[b]], starts[a : b + 1])


def _tiled(table: TiledTable, order: Ints) -> _LazyPiece:
    """The values as [row, feature]."""
    cells, starts, offsets = table.cells()[order], table.starts, TILE * np.arange(len(table.names))
    return lambda a, b: _by_query(
        table.tiles.take(cells[starts[a] : starts[b], None] + offsets), starts[a : b + 1]
    )


def _bytes(content: bytes, starts: Ints) -> _LazyPiece:
    values = np.frombuffer(content, np.uint8)
    return lambda a, b: Piece(values[starts[a] : starts[b]], starts[a : b + 1] - starts[a])


def _same(content: bytes) -> _LazyPiece:
    return lambda a, b: Piece(np.frombuffer(content, np.uint8), np.array([0, len(content)]))


def _by_query(rows: NDArray[Any], starts: Ints) -> Piece:
    return Piece(_canonical(rows).reshape(-1), (starts - starts[0]) * math.prod(rows.shape[1:]))


def _digest(*pieces: bytes | NDArray[Any]) -> int:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(
            (len(piece) if isinstance(piece, bytes) else 8 * piece.size).to_bytes(8, "little")
        )
        if isinstance(piece, bytes):
            digest.update(piece)
        else:
            for first in range(0, piece.size, _VALUES_AT_ONCE):
                digest.update(_canonical(piece.reshape(-1)[first : first + _VALUES_AT_ONCE]).data)
    return int.from_bytes(digest.digest()[:16], "little")


def _canonical(values: NDArray[Any]) -> Floats:
    return np.add(values, 0.0, dtype="<f8", order="C")  # which turns -0 into 0


def _names(table: FeatureTable) -> bytes:
    return "\0".join(table.names).casefold().encode()


def _text(ids: pa.Array) -> tuple[Ints, bytes]:
    lengths = pc.binary_length(ids).to_numpy()
    return lengths, bytes(ids.buffers()[2][: lengths.sum()])
