"""The same scores from other libraries, with everything that does not depend on phi built first."""

import igraph
import numpy as np
from scipy import sparse

from sprank.arrays import Floats, groups_of
from sprank.datasets.batch import Graphs
from sprank.datasets.inputs import columns
from sprank.kernels.layout import EDGES, SEEDS
from sprank.model.blocks import Side
from sprank.model.space import Space

PAPER_TERMS = 117
Lists = list[tuple[list[float], list[float]]]
"""Each query's restart and edge weights, as igraph takes them."""


class Peers:
    """One batch of graphs under the paper's model. Each method returns every node's score."""

    def __init__(self, graphs: Graphs, space: Space) -> None:
        self.space, self.starts, topology = space, graphs.starts, graphs.topology
        self.edge_starts, self.query = topology.starts[:, EDGES], groups_of(graphs.starts)
        self.source, self.target = graphs.edge_ends()
        places = np.arange(len(self.query)) - self.starts[self.query]
        self.seed = places < topology.counts[self.query, SEEDS]
        self.node_features, self.edge_features = (self._scaled(graphs, s) for s in ("node", "edge"))
        edges = np.split(topology.edges, self.edge_starts[1:-1])
        sizes = np.diff(self.starts)
        self.graphs = [igraph.Graph(n, e, directed=True) for n, e in zip(sizes, edges, strict=True)]
        self.row_starts = np.searchsorted(self.target, np.arange(len(self.query) + 1))

    def igraph(self, phi: Floats) -> Floats:
        """PRPACK, query by query."""
        return np.concatenate(self.solve(self.lists(phi)))

    def lists(self, phi: Floats) -> Lists:
        restart, weight = self._weights(phi)
        by_query = np.split(restart, self.starts[1:-1]), np.split(weight, self.edge_starts[1:-1])
        return [(a.tolist(), b.tolist()) for a, b in zip(*by_query, strict=True)]

    def solve(self, lists: Lists) -> list[list[float]]:
        damping = 1 - self.space.model.restart_prob
        return [
            graph.personalized_pagerank(damping=damping, reset=reset, weights=weights)
            for graph, (reset, weights) in zip(self.graphs, lists, strict=True)
        ]

    def scipy(self, phi: Floats) -> Floats:
        """The paper's series on one block-diagonal matrix."""
        restart, weight = self._weights(phi)
        size, outflow = len(restart), np.bincount(self.source, weight)[self.source]
        moves = (1 - self.space.model.restart_prob) * weight / np.where(outflow > 0, outflow, 1)
        matrix = sparse.csr_array((moves, self.source, self.row_starts), (size, size))
        total = restart
        for _ in range(PAPER_TERMS):
            total = restart + matrix @ total
        return total / np.add.reduceat(total, self.starts[:-1])[self.query]

    def _weights(self, phi: Floats) -> tuple[Floats, Floats]:
        width = 3 * self.node_features.shape[1]
        restart, source, target = phi[:width].reshape(3, -1) @ self.node_features.T
        weight = source[self.source] + target[self.target] + self.edge_features @ phi[width:]
        return np.maximum(restart, 0) * self.seed, np.maximum(weight, 0)

    def _scaled(self, graphs: Graphs, side: Side) -> Floats:
        model = self.space.model
        rules = (model.scale_of(side, name) for name in model.inputs(side))
        pairs = zip(
            columns(graphs.features(side), model, side, model.inputs(side)), rules, strict=True
        )
        scaled = np.array([(values - rule.offset) / rule.scale for values, rule in pairs])
        return np.ascontiguousarray(scaled.reshape(len(scaled), graphs.features(side).starts[-1]).T)
