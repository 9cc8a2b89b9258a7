"""Why a node has its score: the terms of pi = a pi0 + (1 - a) P^T pi, and their features."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow.compute as pc

from sprank.arrays import Floats, Ints
from sprank.commands.explain.paths import likeliest_paths, likeliest_walks
from sprank.datasets.batch import QueryGraph, Shard
from sprank.datasets.dataset import Placement
from sprank.datasets.inputs import scaled_inputs
from sprank.datasets.kinds import kinds_in
from sprank.engines import engine_for
from sprank.engines.order import best_first
from sprank.engines.score_warnings import ScoreWarnings
from sprank.engines.scores import open_for
from sprank.errors import InputError
from sprank.model import Model
from sprank.model.blocks import BLOCKS, side_of
from sprank.model.formula import Walk
from sprank.model.space import FINEST_TOLERANCE, Space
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
    explanation, warnings = next(own for shard in found for own in shard)
    warnings.emit(model)
    return {"query": query, **explanation}


def _in_shard(
    shard: Shard, model: Model, number: int, name: str, top: int
) -> list[tuple[Explanation, ScoreWarnings]]:
    places = ((batch, q) for batch in shard for q in np.flatnonzero(batch.numbers == number))
    return [explain_graph(batch.graph_of(int(q)), model, name, top) for batch, q in places]


def explain_graph(
    graph: QueryGraph, model: Model, name: str, top: int, tolerance: float | None = None
) -> tuple[Explanation, ScoreWarnings]:
    """On a network, the score and the rank are those of a ranking at `tolerance`, to the bit."""
    query, node = graph.batch.queries[0].as_py(), pc.index(graph.batch.nodes, name).as_py()
    if node < 0:
        raise InputError(f"{graph.title} has no node {name!r}.")
    kind = kinds_in(graph.batch)[0]
    own = {"kind": kind if kind in model.kinds else None} if model.kinds else {}
    model = model.of_kind(kind)
    if not len(graph.seeds) and not model.floor:
        subject = "The query" if query is None else f"The query {query!r}"
        raise InputError(f"{subject} has no seed in the graph, so it has no scores.")
    scores, warnings = _scores(graph, model, tolerance)
    text_order = graph.batch.text_order_of(np.arange(len(scores)))
    order = best_first(scores, text_order, np.array([0, len(scores)]))
    order = order[graph.candidate[order]]
    ranked = graph.candidate[node] and (scores[node] > 0 or graph.lists_zeros)
    explainer = _Explainer(graph, model, top)
    found = {
        **own,
        "node": name,
        "score": scores[node],
        "rank": order.tolist().index(node) + 1 if ranked else None,
        "nodes": len(order),
        **explainer.terms(node),
    }
    if graph.in_network or not graph.candidate.all():
        found["candidate"] = bool(graph.candidate[node])
    if graph.in_network:
        found["paths"] = explainer.paths(node)
    return found, warnings


def _scores(
    graph: QueryGraph, model: Model, tolerance: float | None
) -> tuple[Floats, ScoreWarnings]:
    """Of every node, candidate or not."""
    space, scores = Space(model, tolerance=tolerance), np.zeros(len(graph.candidate))
    engine = engine_for(graph.batch, space)
    found = engine.score(np.array([0]), space.start, FINEST_TOLERANCE, judged_only=False)
    scores[found.ranking.nodes] = found.ranking.scores
    return scores, found.warnings


class _Explainer:
    """Splits a node's pi by how the walk arrives there.

    The engine solves for pi, since the formula's direct solve does not scale to a large network.
    """

    def __init__(self, graph: QueryGraph, model: Model, top: int) -> None:
        self.ids, self.top, inputs = graph.batch.nodes, top, scaled_inputs(graph, model)
        self.walk = walk = Walk(
            model, len(self.ids), graph.seeds, graph.source, graph.target, inputs
        )
        weights = {b: {} if BLOCKS[b].at == "node" else w for b, w in model.weights.items()}
        walk_only = model.but(weights=weights, floor=0.0, power=1.0)
        self.pi = _scores(graph, walk_only, FINEST_TOLERANCE)[0]
        self.scores = self.pi if walk_only == model else _scores(graph, model, FINEST_TOLERANCE)[0]
        if model.hops:
            self.restart_rate = 1 / (walk.x.sum(axis=1) @ model.hops or 1.0)
            leaving = self.restart_rate * (np.array(model.hops[1:]) @ walk.x[:-1])
            self.flows = leaving[walk.source] * walk.chances
        else:
            self.flows = self.pi[walk.source] * walk.chances
            self.restart_rate = 1 - self.flows.sum()

    def terms(self, node: int) -> Explanation:
        walk, flows, per_pi = self.walk, self.flows, self._per_pi(node)
        is_seed = node in walk.seeds
        by_length = [self._hop_weight(k) * x[node] * per_pi for k, x in enumerate(walk.x)]
        floor = walk.model.floor / walk.size
        factor = (
            self.scores[node] / (self.pi[node] + floor) if floor else self.scores[node] * per_pi
        )
        edges = np.flatnonzero(walk.target == node)
        edges = edges[np.argsort(-flows[edges], kind="stable")]
        return {
            "pi": self.pi[node],
            **({"floor": floor} if floor else {}),
            "seed": is_seed,
            "restart": {
                "share": self._hop_weight(0) * walk.pi0[node] * per_pi,
                "probability": walk.pi0[node],
                "features": self._strongest(seed=node) if is_seed else {},
            },
            "in_edges": [self._edge(edge, flows[edge] * per_pi) for edge in edges[: self.top]],
            "other_in_edges": {
                "count": len(edges[self.top :]),
                "share": flows[edges[self.top :]].sum() * per_pi,
            },
            "stay": {"factor": factor, "features": self._strongest(node=node)},
            **({"hops": by_length} if by_length else {}),
        }

    def paths(self, node: int) -> list[Explanation]:
        walk, hops = self.walk, self.walk.model.hops
        graph = walk.pi0, walk.source, walk.target, walk.chances
        if hops:
            found = likeliest_walks(*graph, hops, node, self.top)
        else:
            found = likeliest_paths(*graph, node, self.top)
        return [self._path(nodes) for nodes in found]

    def _path(self, nodes: list[int]) -> Explanation:
        """Its share is of the visits that followed just these steps since their restart."""
        walk, seed = self.walk, nodes[0]
        steps = [
            np.flatnonzero((walk.source == i) & (walk.target == j)) for i, j in pairwise(nodes)
        ]
        chance = math.prod(walk.chances[edges].sum() for edges in steps)
        visits = self._hop_weight(len(steps)) * walk.pi0[seed] * chance
        return {
            "nodes": self.ids.take(nodes).to_pylist(),
            "share": min(visits * self._per_pi(nodes[-1]), 1.0),
            "restart": {"probability": walk.pi0[seed], "features": self._strongest(seed=seed)},
            "steps": [self._step(edges) for edges in steps],
        }

    def _step(self, edges: Ints) -> Explanation:
        """Parallel edges are one step, with the features of the strongest."""
        transitions = self.walk.transitions[edges]
        relations = self._relations(edges[np.argsort(-transitions, kind="stable")])
        return {
            **({"relations": relations} if relations else {}),
            "probability": transitions.sum(),
            "edges": len(edges),
            "features": self._edge_features(edges[transitions.argmax()]),
        }

    def _relations(self, edges: Ints) -> list[str]:
        """Their values in the categorical column `relation`, as far as the model weighs them."""
        inputs, columns = self.walk.inputs["edge"], self.walk.model.categories.get("edge", {})
        names = next((own for name, own in columns.items() if name.casefold() == "relation"), {})
        weighed = {value: inputs[name] for value, name in names.items() if value and name in inputs}
        return [*dict.fromkeys(v for edge in edges for v, own in weighed.items() if own[edge] > 0)]

    def _edge(self, edge: int, share: float) -> Explanation:
        return {
            "source": self.ids[self.walk.source[edge]].as_py(),
            "share": share,
            "probability": self.walk.transitions[edge],
            "features": self._edge_features(edge),
        }

    def _hop_weight(self, steps: int) -> float:
        """What a restart that has come so many steps adds to pi."""
        hops = self.walk.model.hops
        return self.restart_rate * (hops[steps] if hops else 1.0)

    def _per_pi(self, node: int) -> float:
        return 1 / self.pi[node] if self.pi[node] else 0.0

    def _edge_features(self, edge: int) -> dict[str, float]:
        source, target = self.walk.source[edge], self.walk.target[edge]
        return self._strongest(source=source, target=target, edge=edge)

    def _strongest(self, **rows: int) -> dict[str, float]:
        """The largest terms, weight x scaled feature, of the blocks that weigh these rows."""
        model, inputs = self.walk.model, self.walk.inputs
        terms = {
            f"{block}:{name}": weight * inputs[side_of(block)][name][rows[BLOCKS[block].at]]
            for block, weights in model.weights.items()
            if BLOCKS[block].at in rows and not model.cancels(block)
            for name, weight in weights.items()
        }
        largest = sorted(terms, key=lambda name: -abs(terms[name]))[: self.top]
        return {name: terms[name] for name in largest if terms[name]}
