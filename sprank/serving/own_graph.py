"""Score a graph that comes with its request. It is walked as a network that has one query."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sprank.arrays import Floats
from sprank.datasets.dataset import mention_weights
from sprank.engines.network_inputs import NO_INPUTS, GraphInputs, point_of, read_only, scores_of
from sprank.engines.order import finite, tied
from sprank.errors import InputError
from sprank.kernels.layout import Points
from sprank.kernels.network.layout import Wiring, rows_for
from sprank.model import Model
from sprank.serving.requests import Reader, columns_of, ends_of, flags_of
from sprank.serving.walker import Walker, seeds_at

_NO_ROWS = np.zeros(0, np.int64)


class OwnGraphs:
    def __init__(self, model: Model, points: Points, tolerance: float) -> None:
        self._model, self._points, self._tolerance = model, points, tolerance
        self._walker = Walker(model)
        self._of_nodes = Reader(model, "node", model.features("node"), "features")
        self._of_edges = Reader(model, "edge", model.features("edge"), "edge_features")

    def scores(self, features: Any, edges: Any, edge_features: Any, seeds: Any) -> Floats:
        columns = columns_of(features, "features")
        size = _size(columns, seeds)
        starting = np.arange(size) if seeds is None else flags_of(seeds, size, "seeds").nonzero()[0]
        if not len(starting):
            raise InputError("The query has no seed. Mark at least one row in seeds.")
        sources, targets = ends_of(edges, size)
        order = sources.astype(np.min_scalar_type(size)).argsort(kind="stable")  # by radix if small
        of_edges = {} if edge_features is None else columns_of(edge_features, "edge_features")
        mention_weights(self._model, [("nodes", list(columns)), ("edges", list(of_edges))])
        nodes = self._of_nodes.read(columns, size)
        links = self._of_edges.read(of_edges, len(order), order)
        starts, everyone = (
            np.bincount(sources + 1, minlength=size + 1).cumsum(),
            np.ones(size, bool),
        )
        wiring = Wiring(*map(read_only, (starts, targets[order].astype(np.uint32), everyone)))
        tables = GraphInputs(nodes, links, self._of_nodes.rows, _NO_ROWS)
        point = point_of(self._points, tables, rows_for(wiring), self._tolerance)
        with self._walker.walk(wiring, point, seeds_at(starting, everyone, NO_INPUTS)) as walked:
            scores = finite(scores_of(walked.walks, 0, np.arange(size, dtype=np.uint32)))
        return tied(scores, np.array([0, size]))


def _size(columns: Mapping[str, Any], seeds: Any) -> int:
    try:
        return len(next(iter(columns.values()), seeds))
    except TypeError:
        raise InputError(
            "The rows cannot be counted. Give features, or seeds, as arrays."
        ) from None
