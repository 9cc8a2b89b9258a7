"""A request as the commands see a query, for `explain`."""

import numpy as np
import pyarrow as pa

from sprank.arrays import Ints
from sprank.datasets.batch import Judged, QueryGraph
from sprank.datasets.network import NetworkQueries, PlainTable
from sprank.kernels.network.layout import CandidateLists
from sprank.serving.requests import InputReader, SeedRows
from sprank.serving.snapshot import Snapshot


def graph_of(snapshot: Snapshot, seeds: SeedRows, lists: CandidateLists) -> QueryGraph:
    """The query has no name and no labels. Seeds that are no nodes are dropped."""
    network, places = snapshot.network, snapshot.nodes.places.find(seeds.ids)
    rows, no_rows = places.argsort()[np.count_nonzero(places < 0) :], np.zeros(2, np.int64)
    batch = NetworkQueries(
        numbers=np.arange(1),
        queries=pa.nulls(1, pa.string()),
        nodes=network.nodes,
        judged=Judged(no_rows, np.empty(0, np.uint32), np.empty(0), no_rows, np.empty(0)),
        network=network,
        seeds=places[rows].astype(np.uint32),
        seed_is_candidate=seeds.candidate[rows],
        seed_features=_features(snapshot, seeds, rows),
        lists=lists,
        dropped=np.array([[len(places) - len(rows), 0, 0]]),
    )
    return batch.graph_of(0)


def _features(snapshot: Snapshot, seeds: SeedRows, rows: Ints) -> PlainTable:
    """Untransformed, which is how a model that weighs just the features reads them."""
    model = snapshot.walker.model
    names = model.features("node").difference(snapshot.tables.nodes.names)
    plain = model.but(weights={"restart": dict.fromkeys(names, 1.0)}, transforms={})
    inputs = InputReader(plain, "node", names, "seeds").read(seeds.columns, len(seeds.ids), rows)
    return PlainTable(tuple(plain.inputs("node")), np.array([0, len(rows)]), inputs.values)
