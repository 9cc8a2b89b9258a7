"""A network with a model's weights. It never changes, so any number of threads can walk on it."""

import logging
import sys
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Self

import numpy as np

from sprank.arrays import Ints
from sprank.datasets.inputs import features_in
from sprank.datasets.network import Network
from sprank.engines.network_inputs import NO_INPUTS, inputs_of
from sprank.engines.order import sorted_nodes
from sprank.errors import InputError
from sprank.kernels.layout import TARGET, read_only
from sprank.kernels.network.chain import GraphInputs, project, weigh_all, weighed_again, with_terms
from sprank.kernels.network.layout import (
    NO_LIST,
    Adjacency,
    CandidateLists,
    Chain,
    Seeds,
    Walks,
    cache_for,
    list_of,
)
from sprank.kernels.network.pull import InEdges, in_edges_of
from sprank.kernels.network.top_k import TopK
from sprank.model import Model
from sprank.model.blocks import Side
from sprank.serving.changes import sources_into
from sprank.serving.requests import InputReader, SeedRows
from sprank.serving.tables import Places, Tables
from sprank.serving.walker import NEARLY, Walker, seeds_at
from sprank.wording import counted, quote

log = logging.getLogger("sprank")

_KEPT_EDGES, _NODE_COST, _LEAST_KEPT = 50_000_000, 10, 4
"""Each kind has its own weighed edges: so many are kept in all, where a node counts as several."""


@dataclass(frozen=True)
class Nodes:
    """The nodes' ids, and where their inputs come from."""

    places: Places
    columns: frozenset[str]
    """Those of the nodes table, without case."""
    of_seeds: InputReader
    """For the model's other node features."""


@dataclass(frozen=True)
class Snapshot:
    tables: Tables
    nodes: Nodes
    chain: Chain
    in_edges: InEdges
    walker: Walker
    kinds: dict[str, "Snapshot"] = field(default_factory=dict)
    """The same network with the weights of the kinds that were asked for most lately."""

    @classmethod
    def of(cls, tables: Tables, walker: Walker) -> Self:
        model, graph = walker.model, tables.adjacency
        others = seed_features(model, tables)
        of_seeds = InputReader(model, "node", others, "seeds")
        of_nodes, rows = inputs_of(tables.nodes.take(tables.places.rows), model, "node")
        edges, edge_rows = inputs_of(tables.edges_from(slice(None)), model, "edge")
        cache = cache_for(graph, grows=True)
        inputs = GraphInputs(graph, of_nodes, edges, rows, of_seeds.rows, edge_rows)
        chain = walker.chain_on(inputs, cache)
        weigh_all(chain)
        chain = chain._replace(nodes=NO_INPUTS, edges=NO_INPUTS)
        indicators, own = model.indicators("node"), model.features("node") - others
        columns = frozenset(indicators.get(name, (name,))[0].casefold() for name in own)
        nodes = Nodes(tables.places, columns, of_seeds)
        return cls(tables, nodes, chain, in_edges_of(chain), walker)

    def of_kind(self, kind: str, model: Model) -> "Snapshot":
        """For one of the model's kinds. Threads that race here only do the same work twice."""
        own = self.kinds.pop(kind, None) or self.of(
            self.tables, self.walker.like(model.of_kind(kind))
        )
        self.kinds[kind] = own
        size = len(self.tables.adjacency.targets) + _NODE_COST * len(self.tables.places)
        for oldest in list(self.kinds)[: -max(_KEPT_EDGES // (size + 1), _LEAST_KEPT)]:
            self.kinds.pop(oldest, None)
        return own

    @property
    def network(self) -> Network:
        return self.tables.network()

    def changed_to(self, tables: Tables) -> Self:
        """Weighs only the rows that differ, into cells of the cache that this one never reads.

        So a snapshot can have one successor, apart from those that only add nodes without features.
        """
        old, cache, model = self.tables, self.chain.cache, self.walker.model
        same_nodes = tables.places is old.places
        if (
            not len(old.places)
            or (not same_nodes and _is_relative(model, "node", old.nodes.names))
            or (tables.edges is not old.edges and _is_relative(model, "edge", old.edges.names))
        ):
            return self.of(tables, self.walker)
        chain = self.chain._replace(graph=Adjacency(*map(read_only, tables.adjacency)))
        stale = tables.firsts >= old.edges.end
        if same_nodes:
            places = cache.places.copy()
        else:
            origins = old.places.of_rows.take(tables.places.rows, mode="clip")
            places, fresh = cache.places.take(origins), np.flatnonzero(origins < 0)
            chain, stale[fresh] = self._with_terms(chain, tables, origins, fresh), True
            if len(fresh) and chain.node_weights[TARGET].any():
                stale[sources_into(tables, fresh)] = True
        nodes = np.flatnonzero(stale)
        places[nodes] = len(cache.weights)  # the last cells stay 0, as a row without edges
        chain = chain._replace(cache=cache._replace(places=places, used=cache.used.copy()))
        if len(nodes := nodes[chain.graph.starts[nodes] < chain.graph.starts[nodes + 1]]):
            edges, _ = inputs_of(tables.edges_from(nodes), model, "edge")
            chain = weighed_again(chain, nodes, edges)
        own = replace(self.nodes, places=tables.places)
        return type(self)(tables, own, chain, in_edges_of(chain), self.walker)

    def compacted(self) -> Self:
        tables = self.tables.compacted()
        return replace(
            self, tables=tables, nodes=replace(self.nodes, places=tables.places), kinds={}
        )

    def _with_terms(self, chain: Chain, tables: Tables, origins: Ints, fresh: Ints) -> Chain:
        """`origins` has each node's place here, except for the `fresh`, which have new features."""
        model, weights, guess = self.walker.model, chain.node_weights, None
        terms, own = np.zeros((len(weights), len(origins))), np.zeros((len(weights), len(fresh)))
        inputs, _ = inputs_of(tables.nodes.take(tables.places.rows[fresh]), model, "node")
        project(inputs, weights, own)
        for block in np.flatnonzero(weights.any(1)):
            chain.terms[block].take(origins, out=terms[block], mode="clip")
            terms[block, fresh] = own[block]
        if model.floor:
            kept = tables.places.of_rows[self.tables.places.rows].take(chain.floor.order)
            guess = np.append(fresh[chain.graph.candidate[fresh]], kept[kept >= 0])
        return with_terms(chain, model.floor, terms, guess)

    def top(
        self, seeds: SeedRows, k: int, lists: CandidateLists = NO_LIST
    ) -> list[tuple[str, float]]:
        if (own := self.checked(seeds, lists)) is None:
            return []
        best = self.walker.walk(self.chain, own, _best_first, k, self.in_edges)
        return self.nodes.places.named(best[:k])

    def checked(self, seeds: SeedRows, lists: CandidateLists = NO_LIST) -> Seeds | None:
        """The seeds as a walk takes them. None if there is nothing to rank."""
        if both := self.nodes.columns.intersection(seeds.columns):
            raise InputError(f"Both nodes and seeds have the feature {min(both)!r}. Keep one.")
        places, rows = self._known(seeds.ids)
        inputs = self.nodes.of_seeds.read(seeds.columns, len(seeds.ids), rows)
        if not (len(rows) or self.chain.floor.per_node or lists.allows[0]):
            log.info("The query has no seeds, so it gets no rows.")
            return None
        return seeds_at(places, seeds.candidate[rows], inputs, lists)

    def candidates(
        self, seeds: SeedRows, allowed: list[str] | None, excluded: list[str]
    ) -> CandidateLists:
        """A request's list. Without a floor, one that names no seed is not ranked."""
        if allowed is None and not excluded:
            return NO_LIST
        if allowed is None or not (seeds.ids or self.chain.floor.per_node):
            places = self.nodes.places.find(excluded)
            return list_of(places[places >= 0], allows=False)
        places = self.nodes.places.find(allowed)
        if dropped := np.count_nonzero(places < 0):
            example = quote(allowed[places.argmin()])
            log.info(
                "Dropped %s of allow that the network lacks, such as %s.",
                counted(int(dropped), "id"),
                example,
            )
            places = places[places >= 0]
        barred = self.nodes.places.find([*excluded, *compress(seeds.ids, ~seeds.candidate)])
        places = np.setdiff1d(places[self.chain.graph.candidate[places]], barred)
        return list_of(places, allows=True)

    def _known(self, ids: list[str]) -> tuple[Ints, Ints]:
        """The places of the seeds that are nodes, in order, and their rows in `ids`."""
        places = self.nodes.places.find(ids)
        rows = places.argsort()
        if ids and places[rows[0]] < 0:
            dropped = np.count_nonzero(places < 0)
            log.info(
                "Dropped %d seeds that are no nodes, such as %s.", dropped, quote(ids[rows[0]])
            )
            rows = rows[dropped:]
        places = places[rows]
        if np.count_nonzero(twice := places[1:] == places[:-1]):
            raise InputError(f"seeds has the node {ids[rows[twice.argmax()]]!r} twice.")
        return places, rows


def seed_features(model: Model, tables: Tables) -> set[str]:
    """The model's node features that the nodes table lacks."""
    present = features_in(tables.nodes.names, model, "node")
    return {name for name in model.features("node") if name.casefold() not in present}


def _is_relative(model: Model, side: Side, features: tuple[str, ...]) -> bool:
    """Whether one row's features move the inputs of all."""
    rules = model.transforms.get(side, {}).values()
    return any(rule.kind != "log" and rule.feature in features for rule in rules)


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
