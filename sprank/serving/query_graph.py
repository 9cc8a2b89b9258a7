"""Requests as the commands and the engines see queries."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from sprank.arrays import Flags, Ints
from sprank.datasets.batch import Judged, QueryGraph
from sprank.datasets.network import Network, NetworkQueries, PlainTable
from sprank.kernels.network.layout import CandidateLists
from sprank.serving.requests import InputReader, SeedRows
from sprank.serving.snapshot import Snapshot, seed_features


def graph_of(snapshot: Snapshot, seeds: SeedRows, lists: CandidateLists) -> QueryGraph:
    """Seeds that are no nodes are dropped."""
    places = snapshot.nodes.places.find(seeds.ids)
    rows = places.argsort()[np.count_nonzero(places < 0) :]
    features = features_of(snapshot, seeds.columns, len(places), rows)
    batch = batch_of(snapshot.network, places[rows], seeds.candidate[rows], features, lists)
    batch.dropped[0, 0] = len(places) - len(rows)
    return batch.graph_of(0)


def batch_of(
    network: Network, seeds: Ints, candidate: Flags, features: PlainTable, lists: CandidateLists
) -> NetworkQueries:
    """Queries without names or labels. Each one's seeds rise."""
    count, no_rows = len(features.starts) - 1, np.zeros_like(features.starts)
    return NetworkQueries(
        numbers=np.arange(count),
        queries=pa.nulls(count, pa.string()),
        nodes=network.nodes,
        judged=Judged(no_rows, np.empty(0, np.uint32), np.empty(0), no_rows, np.empty(0)),
        network=network,
        seeds=seeds.astype(np.uint32),
        seed_is_candidate=candidate,
        seed_features=features,
        lists=lists,
        dropped=np.zeros((count, 3), np.int64),
    )


def features_of(
    snapshot: Snapshot, columns: Mapping[str, Any], count: int, rows: Ints | None = None
) -> PlainTable:
    """Of seeds, untransformed, which is how a model that weighs just the features reads them."""
    model = snapshot.walker.model
    names = seed_features(model, snapshot.tables)
    plain = model.but(weights={"restart": dict.fromkeys(names, 1.0)}, transforms={})
    values = InputReader(plain, "node", names, "seeds").read(columns, count, rows).values
    return PlainTable(tuple(plain.inputs("node")), np.array([0, values.shape[1]]), values)
