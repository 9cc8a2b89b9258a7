"""A network with a model's weights. It never changes, so any number of threads can walk on it."""

import logging
import sys
from dataclasses import dataclass
from itertools import compress, repeat
from typing import Self

import numpy as np

from sprank.arrays import Ints
from sprank.datasets.network import Network
from sprank.engines.network_inputs import NO_INPUTS, inputs_of
from sprank.engines.order import sorted_nodes
from sprank.errors import InputError
from sprank.kernels.network.chain import GraphInputs, weigh_all
from sprank.kernels.network.layout import NO_LIST, CandidateLists, Chain, Inputs, Walks, list_of
from sprank.kernels.network.pull import InEdges, in_edges_of
from sprank.kernels.network.top_k import TopK
from sprank.model import Model
from sprank.serving.requests import InputReader, SeedRows
from sprank.serving.walker import NEARLY, Walker, seeds_at
from sprank.wording import counted, quote

log = logging.getLogger("sprank")


@dataclass(frozen=True)
class Nodes:
    """The nodes' ids and inputs, which a change of the edges leaves as they are."""

    ids: list[str]
    places: dict[str, int]
    inputs: Inputs
    rows: Ints
    """The places of `inputs` among all of the model's."""
    columns: frozenset[str]
    """Those that they come from, without case."""
    of_seeds: InputReader
    """For the model's other node features."""

    @classmethod
    def of(cls, network: Network, model: Model) -> Self:
        ids, names = network.nodes.to_pylist(), network.node_features.names
        places = dict(zip(ids, range(len(ids)), strict=True))
        of_seeds = InputReader(model, "node", model.features("node") - set(names), "seeds")
        inputs, rows = inputs_of(network.node_features, model, "node")
        return cls(ids, places, inputs, rows, InputReader(model, "node", names).columns, of_seeds)

    def find(self, ids: list[str]) -> Ints:
        """-1 for an id that is no node."""
        return np.fromiter(map(self.places.get, ids, repeat(-1)), np.int64, len(ids))


@dataclass(frozen=True)
class Snapshot:
    network: Network
    nodes: Nodes
    chain: Chain
    in_edges: InEdges
    walker: Walker

    @classmethod
    def of(cls, network: Network, walker: Walker, nodes: Nodes | None = None) -> Self:
        nodes = nodes or Nodes.of(network, walker.model)
        edges, _ = inputs_of(network.edge_features, walker.model, "edge")
        inputs = GraphInputs(
            network.adjacency, nodes.inputs, edges, nodes.rows, nodes.of_seeds.rows
        )
        chain = walker.chain_on(inputs)
        weigh_all(chain)
        chain = chain._replace(edges=NO_INPUTS)  # they may be a copy
        return cls(network, nodes, chain, in_edges_of(chain), walker)

    def changed_to(self, network: Network) -> Self:
        same_nodes = network.node_features is self.network.node_features
        return self.of(network, self.walker, self.nodes if same_nodes else None)

    def top(
        self, seeds: SeedRows, k: int, lists: CandidateLists = NO_LIST
    ) -> list[tuple[str, float]]:
        if both := self.nodes.columns.intersection(seeds.columns):
            raise InputError(f"Both nodes and seeds have the feature {min(both)!r}. Keep one.")
        places, rows = self._known(seeds.ids)
        inputs = self.nodes.of_seeds.read(seeds.columns, len(seeds.ids), rows)
        if not (len(rows) or self.chain.floor.per_node or lists.allows[0]):
            log.info("The query has no seeds, so it gets no rows.")
            return []
        own = seeds_at(places, seeds.candidate[rows], inputs, lists)
        best = self.walker.walk(self.chain, own, _best_first, k, self.in_edges)
        return [(self.nodes.ids[node], score) for score, node in best[:k]]

    def candidates(
        self, seeds: SeedRows, allowed: list[str] | None, excluded: list[str]
    ) -> CandidateLists:
        """A request's list. Without a floor, one that names no seed is not ranked."""
        if allowed is None and not excluded:
            return NO_LIST
        if allowed is None or not (seeds.ids or self.chain.floor.per_node):
            known = self.nodes.places
            return list_of(np.array([known[id] for id in excluded if id in known]), allows=False)
        places = self.nodes.find(allowed)
        if dropped := np.count_nonzero(places < 0):
            example = quote(allowed[places.argmin()])
            log.info(
                "Dropped %s of allow that the network lacks, such as %s.",
                counted(int(dropped), "id"),
                example,
            )
            places = places[places >= 0]
        barred = self.nodes.find([*excluded, *compress(seeds.ids, ~seeds.candidate)])
        places = np.setdiff1d(places[self.network.adjacency.candidate[places]], barred)
        return list_of(places, allows=True)

    def _known(self, ids: list[str]) -> tuple[Ints, Ints]:
        """The places of the seeds that are nodes, in order, and their rows in `ids`."""
        places = self.nodes.find(ids)
        rows = places.argsort()
        if dropped := np.count_nonzero(places < 0):
            log.info(
                "Dropped %d seeds that are no nodes, such as %s.", dropped, quote(ids[rows[0]])
            )
            rows = rows[dropped:]
        places = places[rows]
        if np.count_nonzero(twice := places[1:] == places[:-1]):
            raise InputError(f"seeds has the node {ids[rows[twice.argmax()]]!r} twice.")
        return places, rows


def _best_first(_: Walks, listed: TopK) -> list[tuple[float, int]]:
    """Scores and nodes. Python sorts a few more quickly, if all are finite and none nearly tie."""
    end, above = listed.starts[1], sys.float_info.max
    nodes, scores = listed.nodes[:end], listed.scores[:end]
    best = sorted(zip(scores.tolist(), nodes.tolist(), strict=True), reverse=True)
    for score, _node in best:
        if not (score < NEARLY * above or score == above):
            places, scores = sorted_nodes(nodes, scores, listed.starts)
            return list(zip(scores.tolist(), places.tolist(), strict=True))
        above = score
    return best
