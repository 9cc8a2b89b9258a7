"""Why a node has its score: the terms of pi = a pi0 + (1 - a) P^T pi, and their features."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow.compute as pc
from scipy.special import expit, logit

from sprank.arrays import Floats, Ints
from sprank.commands.explain.graph import QueryGraph, graph_of
from sprank.commands.explain.paths import likeliest_paths, likeliest_walks
from sprank.datasets.dataset import Placement
from sprank.datasets.network import NetworkQueries, Shard
from sprank.engines.caveats import Caveats
from sprank.engines.order import best_first
from sprank.engines.scores import open_for
from sprank.errors import InputError
from sprank.kernels.layout import MOST_GO
from sprank.model import LINKS, Model
from sprank.model.blocks import Block, side_of
from sprank.model.space import FINEST_TOLERANCE
from sprank.tables.source import Source

Explanation = dict[str, Any]


def explain(
    source: Source, model: Model, query: str, node: str, top: int, placement: Placement
) -> Explanation:
    """`top` bounds the in-edges and paths listed, and the features listed for each term."""
    with open_for(source, model, placement) as dataset:
        if query not in dataset.queries:
            raise InputError(f"The data has no query {query!r}.")
        found = dataset.shards.apply(_in_shard, model, dataset.queries.index(query), node, top)
    explanation, caveats = next(own for shard in found for own in shard)
    caveats.tell(model)
    return explanation


def _in_shard(
    shard: Shard, model: Model, number: int, name: str, top: int
) -> list[tuple[Explanation, Caveats]]:
    places = ((batch, q) for batch in shard for q in np.flatnonzero(batch.numbers == number))
    return [_explain(graph_of(batch, int(q), model), model, name, top) for batch, q in places]


def _explain(graph: QueryGraph, model: Model, name: str, top: int) -> tuple[Explanation, Caveats]:
    query, node = graph.batch.queries[graph.query].as_py(), pc.index(graph.ids, name).as_py()
    on_network = isinstance(graph.batch, NetworkQueries)
    if node < 0:
        owner = "The network" if on_network else f"The query {query!r}"
        raise InputError(f"{owner} has no node {name!r}.")
    if not len(graph.seeds):
        raise InputError(f"The query {query!r} has no seed in the graph, so it has no scores.")
    scores, caveats = graph.scores(model, None)  # a network's are then those of `rank`, to the bit
    order = best_first(scores, graph.text_order, np.array([0, len(scores)]))
    order = order[graph.candidate[order]]
    ranked = graph.candidate[node] and (scores[node] > 0 or not on_network)
    walk = _Walk(graph, model, top)
    found = {
        "query": query,
        "node": name,
        "score": scores[node],
        "rank": order.tolist().index(node) + 1 if ranked else None,
        "nodes": len(order),
        **walk.terms(node),
    }
    if on_network:
        found |= {"candidate": bool(graph.candidate[node]), "paths": walk.paths(node)}
    return found, caveats


class _Walk:
    """One query's walk, spelled out."""

    def __init__(self, graph: QueryGraph, model: Model, top: int) -> None:
        self.graph, self.model, self.top = graph, model, top
        self.exponential = LINKS[model.link].exponential
        weights = {block: {} if block == "stay" else w for block, w in model.weights.items()}
        walk_only = model.but(weights=weights, power=1.0)
        self.pi = graph.scores(walk_only, FINEST_TOLERANCE)[0]
        self.scores = self.pi if walk_only == model else graph.scores(model, FINEST_TOLERANCE)[0]
        self.pi0, self.moves = self._restarts(), self._moves()
        self.chances = self._go()[graph.source] * self.moves
        self.waves = self._waves()
        if model.hops:
            self.restarting = 1 / (self.waves.sum(axis=1) @ model.hops or 1.0)
            leaving = self.restarting * (np.array(model.hops[1:]) @ self.waves[:-1])
            self.flows = leaving[graph.source] * self.chances
        else:
            self.flows = self.pi[graph.source] * self.chances
            self.restarting = 1 - self.flows.sum()

    def terms(self, node: int) -> Explanation:
        flows, per_pi, is_seed = self.flows, self._per_pi(node), node in self.graph.seeds
        by_length = [self._counted(k) * wave[node] * per_pi for k, wave in enumerate(self.waves)]
        edges = np.flatnonzero(self.graph.target == node)
        edges = edges[np.argsort(-flows[edges], kind="stable")]
        return {
            "pi": self.pi[node],
            "seed": is_seed,
            "restart": {
                "share": self._counted(0) * self.pi0[node] * per_pi,
                "probability": self.pi0[node],
                "features": self._strongest(restart=node) if is_seed else {},
            },
            "in_edges": [self._edge(edge, flows[edge] * per_pi) for edge in edges[: self.top]],
            "other_in_edges": {
                "count": len(edges[self.top :]),
                "share": flows[edges[self.top :]].sum() * per_pi,
            },
            "stay": {"factor": self.scores[node] * per_pi, "features": self._strongest(stay=node)},
            **({"hops": by_length} if by_length else {}),
        }

    def paths(self, node: int) -> list[Explanation]:
        walk, hops = (self.pi0, self.graph.source, self.graph.target, self.chances), self.model.hops
        found = (
            likeliest_walks(*walk, hops, node, self.top)
            if hops
            else likeliest_paths(*walk, node, self.top)
        )
        return [self._path(nodes) for nodes in found]

    def _path(self, nodes: list[int]) -> Explanation:
        """Its share is of the visits that followed just these steps since their restart."""
        seed, steps = nodes[0], [self._step(*ends) for ends in pairwise(nodes)]
        chance = math.prod(self.chances[self._between(*ends)].sum() for ends in pairwise(nodes))
        return {
            "nodes": self.graph.ids.take(nodes).to_pylist(),
            "share": min(
                self._counted(len(steps)) * self.pi0[seed] * chance * self._per_pi(nodes[-1]), 1.0
            ),
            "restart": {"probability": self.pi0[seed], "features": self._strongest(restart=seed)},
            "steps": steps,
        }

    def _step(self, source: int, target: int) -> Explanation:
        """Parallel edges are one step, with the features of the strongest."""
        edges = self._between(source, target)
        return {
            "probability": self.moves[edges].sum(),
            "edges": len(edges),
            "features": self._behind(edges[self.moves[edges].argmax()]),
        }

    def _edge(self, edge: int, share: float) -> Explanation:
        return {
            "source": self.graph.ids[self.graph.source[edge]].as_py(),
            "share": share,
            "probability": self.moves[edge],
            "features": self._behind(edge),
        }

    def _between(self, source: int, target: int) -> Ints:
        return np.flatnonzero((self.graph.source == source) & (self.graph.target == target))

    def _counted(self, steps: int) -> float:
        """What a restart that has come so many steps adds to pi."""
        return self.restarting * (self.model.hops[steps] if self.model.hops else 1.0)

    def _go(self) -> Floats:
        a = self.model.restart_prob
        if "pass" not in self.model.weights:
            return np.full(len(self.graph.ids), 1 - a)
        return np.minimum(expit(self._dot("pass") + logit(1 - a)), MOST_GO)

    def _waves(self) -> Floats:
        """[hop, node], for a walk that ends."""
        graph, waves = self.graph, np.tile(self.pi0, (len(self.model.hops), 1))
        for before, wave in pairwise(waves):
            wave[:] = np.bincount(graph.target, before[graph.source] * self.chances, len(wave))
        return waves

    def _per_pi(self, node: int) -> float:
        return 1 / self.pi[node] if self.pi[node] else 0.0

    def _behind(self, edge: int) -> dict[str, float]:
        source, target = self.graph.source[edge], self.graph.target[edge]
        ends = {"target": target} | ({} if self.exponential else {"source": source})
        return self._strongest(**ends, edge=edge, **{"pass": source})

    def _strongest(self, **rows: Any) -> dict[str, float]:
        """The largest terms, weight x scaled feature, of these blocks at these rows."""
        terms = {
            f"{block}:{name}": weight * self.graph.inputs[side_of(block)][name][rows[block]]
            for block, weights in self.model.weights.items()
            if block in rows
            for name, weight in weights.items()
        }
        largest = sorted(terms, key=lambda name: -abs(terms[name]))[: self.top]
        return {name: terms[name] for name in largest if terms[name]}

    def _dot(self, block: Block) -> Floats:
        side, weights = side_of(block), self.model.weights.get(block, {})
        inputs = self.graph.inputs[side]
        zeros = np.zeros(len(self.graph.ids if side == "node" else self.graph.source))
        return sum((weight * inputs[name] for name, weight in weights.items()), zeros)

    def _restarts(self) -> Floats:
        seeds, pi0 = self.graph.seeds, np.zeros(len(self.graph.ids))
        shares = self._shares(self._dot("restart")[seeds], np.zeros(len(seeds), np.int64))
        pi0[seeds] = shares if shares.any() else 1 / len(seeds)
        return pi0

    def _moves(self) -> Floats:
        source, target = self.graph.source, self.graph.target
        ends = self._dot("source")[source] + self._dot("target")[target]
        return self._shares(ends + self._dot("edge") + self.model.equal_edges, source)

    def _shares(self, arguments: Floats, groups: Ints) -> Floats:
        """The link of each argument, as a share of its group's sum."""
        weights = np.maximum(arguments, 0)
        if self.exponential:
            tops = np.full(len(self.graph.ids), -np.inf)
            np.maximum.at(tops, groups, arguments)
            weights = np.exp(arguments - tops[groups])
        sums = np.bincount(groups, weights)[groups]
        return np.divide(weights, sums, out=np.zeros(len(weights)), where=sums > 0)
