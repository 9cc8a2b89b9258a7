"""One query's graph as plain arrays, from either kind of data, and the engine's scores on it."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from sprank.arrays import Flags, Floats, Indices, groups_of
from sprank.datasets.batch import Graphs
from sprank.datasets.inputs import Table, columns, inputs_in
from sprank.datasets.network import Batch, NetworkQueries
from sprank.engines import engine_for
from sprank.engines.caveats import Caveats
from sprank.kernels.layout import EDGES, SEEDS
from sprank.model import Model
from sprank.model.blocks import SIDES, Side
from sprank.model.formula import Walk
from sprank.model.space import FINEST_TOLERANCE, Space


@dataclass(frozen=True)
class QueryGraph:
    """A node is known by its place in `ids`."""

    batch: Batch
    query: int
    first: int
    """Where `ids` begin among the batch's nodes."""
    ids: pa.Array
    text_order: Indices
    candidate: Flags
    walk: Walk

    def scores(self, model: Model, tolerance: float | None) -> tuple[Floats, Caveats]:
        """Of every node, candidate or not."""
        space, scores = Space(model, tolerance=tolerance), np.zeros(len(self.ids))
        found = engine_for(self.batch, space).score(
            np.array([self.query]), space.start, FINEST_TOLERANCE, False
        )
        scores[found.ranking.nodes - self.first] = found.ranking.scores
        return scores, found.caveats


def graph_of(batch: Batch, query: int, model: Model) -> QueryGraph:
    return _own(batch, query, model) if isinstance(batch, Graphs) else _shared(batch, query, model)


def _own(graphs: Graphs, query: int, model: Model) -> QueryGraph:
    nodes = slice(*graphs.starts[query : query + 2])
    edges = slice(*graphs.topology.starts[query : query + 2, EDGES])
    source, target = graphs.topology.edges[edges].T.astype(np.int64)
    return QueryGraph(
        graphs,
        query,
        nodes.start,
        graphs.nodes[nodes],
        graphs.text_order[nodes],
        np.ones(nodes.stop - nodes.start, bool),
        Walk(
            model,
            nodes.stop - nodes.start,
            np.arange(graphs.topology.counts[query, SEEDS]),
            source,
            target,
            {
                side: _scaled(graphs.features(side), model, side, rows)
                for side, rows in zip(SIDES, (nodes, edges), strict=True)
            },
        ),
    )


def _shared(batch: NetworkQueries, query: int, model: Model) -> QueryGraph:
    network, rows = batch.network, slice(*batch.seed_starts[query : query + 2])
    wiring, size, seeds = network.wiring, len(network.nodes), batch.seeds[rows].astype(np.int64)
    inputs = {side: _scaled(network.features(side), model, side, slice(None)) for side in SIDES}
    for name, values in _scaled(batch.seed_features, model, "node", rows).items():
        inputs["node"][name] = np.zeros(size)
        inputs["node"][name][seeds] = values
    candidate = wiring.candidate.copy()
    candidate[seeds] &= batch.seed_is_candidate[rows]
    unbarred = replace(
        batch,
        network=replace(network, wiring=wiring._replace(candidate=np.ones(size, bool))),
        seed_is_candidate=np.ones(len(batch.seeds), bool),
    )
    ends = groups_of(wiring.starts), wiring.targets.astype(np.int64)
    return QueryGraph(
        unbarred,
        query,
        0,
        network.nodes,
        np.arange(size),
        candidate,
        Walk(model, size, seeds, *ends, inputs),
    )


def _scaled(table: Table, model: Model, side: Side, rows: slice) -> dict[str, Floats]:
    named = zip(inputs_in(table, model, side), columns(table, model, side), strict=True)
    rules = ((name, values[rows], model.scale_of(side, name)) for name, values in named)
    return {name: (values - rule.offset) / rule.scale for name, values, rule in rules}
