"""A network weighed by a model. It never changes, so any number of threads can walk on it."""

from dataclasses import dataclass
from typing import Self

from sprank.errors import InputError
from sprank.graphs.network import Network
from sprank.model import Model
from sprank.ranking.engines.network import edge_memory, inputs_of, point_of, read_only
from sprank.serving.requests import Reader
from sprank.walk.layout import Points
from sprank.walk.network.layout import Inputs, Point, Wiring


@dataclass(frozen=True)
class Snapshot:
    network: Network
    ids: list[str]
    places: dict[str, int]
    nodes: Inputs
    of_seeds: Reader
    """For the model's node features that the network lacks."""
    wiring: Wiring
    point: Point

    @classmethod
    def of(
        cls, network: Network, model: Model, points: Points, tolerance: float, before: Self | None
    ) -> Self:
        """Where the nodes are those of `before`, what depends on them alone is shared."""
        if not len(network.nodes):
            raise InputError("A network needs at least one node.")
        if before and before.network.node_features is network.node_features:
            ids, places, nodes, of_seeds = before.ids, before.places, before.nodes, before.of_seeds
        else:
            ids, (nodes, _) = (
                network.nodes.to_pylist(),
                inputs_of(network.node_features, model, "node"),
            )
            places = {id: place for place, id in enumerate(ids)}
            lacking = model.features("node") - set(network.node_features.names)
            of_seeds = Reader(model, "node", lacking, "seeds")
        node_rows = Reader(model, "node", network.node_features.names, "nodes").rows
        wiring = Wiring(*map(read_only, network.wiring))
        tables = nodes, inputs_of(network.edge_features, model, "edge")[0], node_rows, of_seeds.rows
        point = point_of(points, wiring, *tables, tolerance, edge_memory(wiring))
        return cls(network, ids, places, nodes, of_seeds, wiring, point)
