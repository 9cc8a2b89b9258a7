"""A network weighed by a model. It never changes, so any number of threads can walk on it."""

import logging
from dataclasses import dataclass
from itertools import repeat
from typing import Self

import numpy as np

from sprank.arrays import Ints
from sprank.datasets.network import Network
from sprank.engines.network_inputs import (
    NO_INPUTS,
    GraphInputs,
    in_order,
    inputs_of,
    point_of,
    read_only,
)
from sprank.errors import InputError
from sprank.kernels.layout import Points
from sprank.kernels.network.layout import Inputs, Point, Wiring, rows_for
from sprank.kernels.network.rows import weigh_all
from sprank.model import Model
from sprank.serving.requests import Reader, SeedRows
from sprank.serving.walker import Walker, seeds_at
from sprank.tables.sheet import shown

log = logging.getLogger("sprank")


@dataclass(frozen=True)
class Nodes:
    """What a change of the edges leaves as it is."""

    ids: list[str]
    places: dict[str, int]
    inputs: Inputs
    rows: Ints
    """The places of `inputs` among all of the model's."""
    columns: frozenset[str]
    """Those that they come from, without case."""
    of_seeds: Reader
    """For the model's other node features."""

    @classmethod
    def of(cls, network: Network, model: Model) -> Self:
        ids, names = network.nodes.to_pylist(), network.node_features.names
        places, own = dict(zip(ids, range(len(ids)), strict=True)), Reader(model, "node", names)
        of_seeds = Reader(model, "node", model.features("node") - set(names), "seeds")
        inputs, rows = inputs_of(network.node_features, model, "node")
        return cls(ids, places, inputs, rows, own.columns, of_seeds)

    def find(self, ids: list[str]) -> Ints:
        """-1 for an id that is no node."""
        return np.fromiter(map(self.places.get, ids, repeat(-1)), np.int64, len(ids))


@dataclass(frozen=True)
class Snapshot:
    network: Network
    nodes: Nodes
    wiring: Wiring
    point: Point

    @classmethod
    def of(
        cls, network: Network, model: Model, points: Points, tolerance: float, before: Self | None
    ) -> Self:
        if before and before.network.node_features is network.node_features:
            nodes = before.nodes
        else:
            nodes = Nodes.of(network, model)
        wiring = Wiring(*map(read_only, network.wiring))
        edges, _ = inputs_of(network.edge_features, model, "edge")
        tables = GraphInputs(nodes.inputs, edges, nodes.rows, nodes.of_seeds.rows)
        point = point_of(points, tables, rows_for(wiring), tolerance)
        weigh_all(wiring, point)
        return cls(network, nodes, wiring, point._replace(edges=NO_INPUTS))  # they may be a copy

    def top(
        self, walker: Walker, seeds: SeedRows, k: int, excluded: list[str]
    ) -> list[tuple[str, float]]:
        if both := self.nodes.columns.intersection(seeds.columns):
            raise InputError(f"Both nodes and seeds have the feature {min(both)!r}. Keep one.")
        places, rows = self._known(seeds.ids)
        inputs = self.nodes.of_seeds.read(seeds.columns, len(seeds.ids), rows)
        if not len(rows):
            log.info("The query has no seeds, so it gets no rows.")
            return []
        barred, own = self.nodes.find(excluded), seeds_at(places, seeds.candidate[rows], inputs)
        barred = barred[barred >= 0].astype(np.uint32)
        with walker.walk(self.wiring, self.point, own, k, barred) as (_, listed):
            end = listed.starts[1]
            nodes, scores = in_order(listed.nodes[:end], listed.scores[:end], listed.starts)
        best = zip(nodes[:k].tolist(), scores[:k].tolist(), strict=True)
        return [(self.nodes.ids[node], score) for node, score in best]

    def _known(self, ids: list[str]) -> tuple[Ints, Ints]:
        """The places of the seeds that are nodes, in order, and their rows in `ids`."""
        places = self.nodes.find(ids)
        rows = places.argsort()
        if dropped := np.count_nonzero(places < 0):
            log.info(
                "Dropped %d seeds that are no nodes, such as %s.", dropped, shown(ids[rows[0]])
            )
        places, rows = places[rows[dropped:]], rows[dropped:]
        if (twice := places[1:] == places[:-1]).any():
            raise InputError(f"seeds has the node {ids[rows[twice.argmax()]]!r} twice.")
        return places, rows
