"""A digest of each table's content, whatever its format, row order, parts or workers.

Checkpoints store these digests, so what is hashed here is part of their format.
"""

import hashlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Floats
from sprank.graphs.batch import FeatureTable, Graphs
from sprank.graphs.dataset import Dataset
from sprank.graphs.network import Batch, NetworkQueries, PlainTable
from sprank.graphs.request import KINDS
from sprank.walk.layout import EDGES, SEEDS
from sprank.walk.simd.tiles import TILE
from sprank.workers.seam import each


def fingerprint(dataset: Dataset) -> dict[str, str]:
    """A table's digest is the sum of its queries' digests."""
    sums = [sum(column) for column in zip(*each(dataset.shards, _batch_digests), strict=True)]
    kinds = [kind for kind in KINDS if kind != "seeds" or dataset.network]
    if network := dataset.network:
        nodes = _digest(
            *_text(network.nodes), network.wiring.candidate, *_plain(network.node_features)
        )
        sums = [nodes, _digest(*network.wiring[:2], *_plain(network.edge_features)), *sums]
    return {kind: f"{total % 2**128:032x}" for kind, total in zip(kinds, sums, strict=True)}


def _batch_digests(batch: Batch) -> list[int]:
    queries = _query_digests(batch) if isinstance(batch, Graphs) else _seeded_digests(batch)
    return [sum(column) for column in zip(*queries, strict=True)]


def _seeded_digests(batch: NetworkQueries) -> Iterator[tuple[int, int]]:
    judged, (names, values) = batch.judged, _plain(batch.seed_features)
    spans = (itertools.pairwise(s) for s in (batch.seed_starts, judged.starts, judged.every_start))
    for query, *ends in zip(batch.queries.to_pylist(), *spans, strict=True):
        seeds, labels, every = (slice(*pair) for pair in ends)
        own = batch.seeds[seeds], batch.seed_is_candidate[seeds], names, values[:, seeds]
        yield (
            _digest(query.encode(), *own),
            _digest(
                query.encode(),
                judged.nodes[labels],
                judged.grades[labels],
                judged.every_grade[every],
            ),
        )


def _plain(table: PlainTable) -> tuple[bytes, Floats]:
    return "\0".join(table.names).casefold().encode(), table.values


def _query_digests(graphs: Graphs) -> Iterator[tuple[int, int, int]]:
    judged, topology, starts = graphs.judged, graphs.topology, graphs.starts
    features = zip(_features(graphs.node_features), _features(graphs.edge_features), strict=True)
    for q, (node_features, edge_features) in enumerate(features):
        query, size = graphs.queries[q].as_py().encode(), starts[q + 1] - starts[q]
        # Rows are put in text order, since the kernels' order would tie the nodes to the edges.
        order = np.argsort(graphs.text_order[starts[q] : starts[q + 1]])
        rank = np.argsort(order)
        ids = graphs.nodes.take(starts[q] + order)
        ends = rank[topology.edges[topology.starts[q, EDGES] : topology.starts[q + 1, EDGES]]]
        by_ends = np.argsort(ends[:, 0] * size + ends[:, 1], kind="stable")
        labels = slice(judged.starts[q], judged.starts[q + 1])
        grades = np.full(size, -np.inf)
        grades[judged.nodes[labels]] = judged.grades[labels]
        labelled = np.flatnonzero(grades[order] > -np.inf)
        every_grade = judged.every_grade[judged.every_start[q] : judged.every_start[q + 1]]
        yield (
            _digest(
                query,
                *_text(ids),
                order < topology.counts[q, SEEDS],
                node_features[0],
                node_features[1][order],
            ),
            _digest(query, ends[by_ends], edge_features[0], edge_features[1][by_ends]),
            _digest(query, labelled, grades[order[labelled]], every_grade),
        )


def _features(table: FeatureTable) -> Iterator[tuple[bytes, Any]]:
    """For each query, the features' names and their values as [row, feature]."""
    names, first = "\0".join(table.names).casefold().encode(), 0
    for size in np.diff(table.starts).tolist():
        count = -(-size // TILE)
        tiles = table.tiles[first : first + count].transpose(0, 2, 1)
        yield names, tiles.reshape(count * TILE, len(table.names))[:size]
        first += count


def _text(ids: pa.Array) -> tuple[Any, bytes]:
    lengths = pc.binary_length(ids).to_numpy()
    return lengths, bytes(ids.buffers()[2][: lengths.sum()])


def _digest(*pieces: Any) -> int:
    digest = hashlib.sha256()
    for piece in pieces:
        data = piece if isinstance(piece, bytes) else (np.asarray(piece, "<f8") + 0.0).tobytes()
        digest.update(len(data).to_bytes(8, "little"))
        digest.update(data)
    return int.from_bytes(digest.digest()[:16], "little")
