"""Score a graph that comes with its request. It is walked as a network that has one query."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from sprank.arrays import Floats
from sprank.datasets.dataset import mention_weights
from sprank.engines.network_inputs import NO_INPUTS
from sprank.engines.order import finite, tied
from sprank.errors import InputError
from sprank.kernels.network.chain import GraphInputs, on_graph
from sprank.kernels.network.layout import UNLISTED, Adjacency, Chain, Walks, cache_for
from sprank.kernels.network.top_k import TopK
from sprank.model import Model
from sprank.serving.requests import InputReader, columns_of, ends_of, flags_of
from sprank.serving.walker import NEARLY, Walker, seeds_at

_NO_ROWS = np.zeros(0, np.int64)
_NO_GRAPH = Adjacency(np.zeros(1, np.int64), np.zeros(0, np.uint32), np.zeros(0, bool))


class GraphScorer:
    def __init__(self, model: Model, tolerance: float) -> None:
        self._walker = Walker(model, tolerance)
        self._of_nodes = InputReader(model, "node", model.features("node"), "features")
        self._of_edges = InputReader(model, "edge", model.features("edge"), "edge_features")
        nodes, edges = self._of_nodes.read({}, 0), self._of_edges.read({}, 0)
        inputs = GraphInputs(
            _NO_GRAPH, nodes, edges, self._of_nodes.rows, _NO_ROWS, self._of_edges.rows
        )
        self._chain = self._walker.chain_on(inputs)

    def scores(self, features: Any, edges: Any, edge_features: Any, seeds: Any) -> Floats:
        columns = columns_of(features, "features")
        size = _size(columns, seeds)
        starting = np.arange(size) if seeds is None else flags_of(seeds, size, "seeds").nonzero()[0]
        floor = self._walker.model.floor
        if not len(starting) and not (floor and size):
            raise InputError("The query has no seed. Mark at least one row in seeds.")
        sources, targets = ends_of(edges, size)
        order = sources.astype(np.min_scalar_type(size)).argsort(kind="stable")  # by radix if small
        of_edges = {} if edge_features is None else columns_of(edge_features, "edge_features")
        mention_weights(self._walker.model, [("nodes", list(columns)), ("edges", list(of_edges))])
        nodes = self._of_nodes.read(columns, size)
        links = self._of_edges.read(of_edges, len(order), order)
        starts = np.bincount(sources + 1, minlength=size + 1).cumsum()
        graph = Adjacency(starts, targets[order].astype(np.uint32), np.ones(size, bool))
        inputs = GraphInputs(
            graph, nodes, links, self._of_nodes.rows, _NO_ROWS, self._of_edges.rows
        )
        chain = on_graph(self._chain, floor, inputs, cache_for(graph))
        own = seeds_at(starting, graph.candidate, NO_INPUTS)
        return self._walker.walk(chain, own, partial(_by_row, chain))


def _by_row(chain: Chain, walks: Walks, _: TopK) -> Floats:
    size, places = len(chain.graph.candidate), slice(walks.used[0])
    scores = np.zeros(size)
    scores[walks.reached[places]] = walks.scores[places, 0]
    if chain.floor.per_node:
        scores = np.where(scores == 0, walks.by_lane[UNLISTED, 0] * chain.floor.times, scores)
    rising = np.sort(scores)  # to see if there is anything to do, which is quicker than `tied`
    lower, upper = rising[:-1], rising[1:]
    if rising[-1] < np.inf and not np.count_nonzero((lower < upper) & (lower >= NEARLY * upper)):
        return scores
    return tied(finite(scores), np.array([0, size]))


def _size(columns: Mapping[str, Any], seeds: Any) -> int:
    try:
        return len(next(iter(columns.values()), seeds))
    except TypeError:
        raise InputError(
            "The rows cannot be counted. Give features, or seeds, as arrays."
        ) from None
