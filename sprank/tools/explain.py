"""Why a node has its score: the terms of pi = a pi0 + (1 - a) P^T pi, and their features."""

from typing import Any

import numpy as np
import pyarrow.compute as pc

from sprank.arrays import Floats, Ints
from sprank.errors import InputError
from sprank.graphs.batch import Graphs
from sprank.graphs.dataset import Placement
from sprank.graphs.inputs import columns
from sprank.graphs.network import Shard
from sprank.model import LINKS, Block, Model, Side, side_of
from sprank.ranking.engines import engine_for
from sprank.ranking.metrics import best_first
from sprank.ranking.scores import open_for
from sprank.ranking.space import FINEST_TOLERANCE, Space
from sprank.tables.source import Source
from sprank.walk.layout import EDGES, SEEDS

Explanation = dict[str, Any]


def explain(
    source: Source, model: Model, query: str, node: str, top: int, placement: Placement
) -> Explanation:
    """`top` bounds the in-edges listed, and the features listed for each term."""
    with open_for(source, model, placement) as dataset:
        if query not in dataset.queries:
            raise InputError(f"The data has no query {query!r}.")
        found = dataset.shards.apply(_in_shard, model, dataset.queries.index(query), node, top)
    return next(explanation for shard in found for explanation in shard)


def _in_shard(shard: Shard, model: Model, number: int, node: str, top: int) -> list[Explanation]:
    places = ((graphs, q) for graphs in shard for q in np.flatnonzero(graphs.numbers == number))
    return [_Walk(graphs, model, int(q), top).explain(node) for graphs, q in places]


class _Walk:
    """One query's walk, spelled out."""

    def __init__(self, graphs: Graphs, model: Model, query: int, top: int) -> None:
        self.graphs, self.model, self.query, self.top = graphs, model, query, top
        self.exponential = LINKS[model.link].exponential
        self.rows: dict[Side, slice] = {
            "node": slice(*graphs.starts[query : query + 2]),
            "edge": slice(*graphs.topology.starts[query : query + 2, EDGES]),
        }
        self.ids = graphs.nodes[self.rows["node"]]
        self.source, self.target = graphs.topology.edges[self.rows["edge"]].T.astype(np.int64)
        self.inputs = {side: self._scaled(side) for side in self.rows}
        walk_only = {block: {} if block == "stay" else w for block, w in model.weights.items()}
        self.scores = self._solve(model)
        self.pi = self._solve(model.but(weights=walk_only, power=1.0))
        self.pi0, self.moves = self._restarts(), self._moves()

    def explain(self, name: str) -> Explanation:
        query, node = self.graphs.queries[self.query].as_py(), pc.index(self.ids, name).as_py()
        if node < 0:
            raise InputError(f"The query {query!r} has no node {name!r}.")
        flows = (1 - self.model.restart_prob) * self.pi[self.source] * self.moves
        per_pi = 1 / self.pi[node] if self.pi[node] else 0.0
        edges = np.flatnonzero(self.target == node)
        edges = edges[np.argsort(-flows[edges], kind="stable")]
        text_order = self.graphs.text_order[self.rows["node"]]
        order = best_first(self.scores, text_order, np.array([0, len(self.ids)]))
        is_seed = bool(node < self.graphs.topology.counts[self.query, SEEDS])
        return {
            "query": query,
            "node": name,
            "score": self.scores[node],
            "rank": order.tolist().index(node) + 1,
            "nodes": len(order),
            "pi": self.pi[node],
            "seed": is_seed,
            "restart": {
                "share": (1 - flows.sum()) * self.pi0[node] * per_pi,
                "probability": self.pi0[node],
                "features": self._strongest(restart=node) if is_seed else {},
            },
            "in_edges": [self._edge(edge, flows[edge] * per_pi) for edge in edges[: self.top]],
            "other_in_edges": {
                "count": len(edges[self.top :]),
                "share": flows[edges[self.top :]].sum() * per_pi,
            },
            "stay": {"factor": self.scores[node] * per_pi, "features": self._strongest(stay=node)},
        }

    def _edge(self, edge: int, share: float) -> Explanation:
        source, target = self.source[edge], self.target[edge]
        ends = {"target": target} | ({} if self.exponential else {"source": source})
        return {
            "source": self.ids[source].as_py(),
            "share": share,
            "probability": self.moves[edge],
            "features": self._strongest(**ends, edge=edge),
        }

    def _strongest(self, **rows: Any) -> dict[str, float]:
        """The largest terms, weight x scaled feature, of these blocks at these rows."""
        terms = {
            f"{block}:{name}": weight * self.inputs[side_of(block)][name][rows[block]]
            for block, weights in self.model.weights.items()
            if block in rows
            for name, weight in weights.items()
        }
        largest = sorted(terms, key=lambda name: -abs(terms[name]))[: self.top]
        return {name: terms[name] for name in largest if terms[name]}

    def _scaled(self, side: Side) -> dict[str, Floats]:
        names, values = (
            self.model.inputs(side),
            columns(self.graphs.features(side), self.model, side),
        )
        rules = (self.model.scale_of(side, name) for name in names)
        return {
            name: (column[self.rows[side]] - rule.offset) / rule.scale
            for name, column, rule in zip(names, values, rules, strict=True)
        }

    def _solve(self, model: Model) -> Floats:
        space, scores = Space(model), np.zeros(len(self.ids))
        found = engine_for(self.graphs, space).score(
            np.array([self.query]), space.start, FINEST_TOLERANCE, False
        )
        scores[found.ranking.nodes - self.rows["node"].start] = found.ranking.scores
        return scores

    def _dot(self, block: Block) -> Floats:
        side, weights = side_of(block), self.model.weights.get(block, {})
        zeros = np.zeros(self.rows[side].stop - self.rows[side].start)
        return sum((weight * self.inputs[side][name] for name, weight in weights.items()), zeros)

    def _restarts(self) -> Floats:
        seeds = self.graphs.topology.counts[self.query, SEEDS]
        shares = self._shares(self._dot("restart")[:seeds], np.zeros(seeds, np.int64))
        return np.pad(shares if shares.any() else shares + 1 / seeds, (0, len(self.ids) - seeds))

    def _moves(self) -> Floats:
        ends = self._dot("source")[self.source] + self._dot("target")[self.target]
        return self._shares(ends + self._dot("edge") + self.model.equal_edges, self.source)

    def _shares(self, arguments: Floats, groups: Ints) -> Floats:
        """The link of each argument, as a share of its group's sum."""
        weights = np.maximum(arguments, 0)
        if self.exponential:
            tops = np.full(len(self.ids), -np.inf)
            np.maximum.at(tops, groups, arguments)
            weights = np.exp(arguments - tops[groups])
        sums = np.bincount(groups, weights)[groups]
        return np.divide(weights, sums, out=np.zeros(len(weights)), where=sums > 0)
