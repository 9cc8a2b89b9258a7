"""A recommendation, in terms of the request's own items."""

from typing import Any

import numpy as np
import pyarrow as pa

from sprank.arrays import Floats
from sprank.datasets.inputs import scaled_inputs
from sprank.model.formula import Walk
from sprank.recommender.index import Index, Request
from sprank.serving.query_graph import graph_of

_NEGLIGIBLE = 1e-12


def explain(index: Index, request: Request, item: int, top: int) -> dict[str, Any]:
    name, found = index.names[item], dict[str, Any](score=0.0, rank=None)
    for rank, (other, score) in enumerate(index.top(request, len(index.names), None, []), 1):
        if other == name:
            found = {"score": score, "rank": rank}
    shares, floor = _shares(index, request, name) if len(request.nodes) else (np.empty(0), 1.0)
    best = [at for at in np.argsort(-shares, kind="stable")[:top] if shares[at] > 0]
    seeds = [(request.nodes[at], index.names[request.nodes[at]], float(shares[at])) for at in best]
    return {
        "item": index.item_id(name),
        **found,
        "because": [(index.item_id(id), share) for n, id, share in seeds if index.is_item[n]],
        "categories": [(id.partition("user_")[2], s) for n, id, s in seeds if not index.is_item[n]],
        "floor": floor,
    }


def _shares(index: Index, request: Request, name: str) -> tuple[Floats, float]:
    """Of the item's pi + floor / n: each seed's part, and the floor's."""
    snapshot, rows = index.ranker._request(index.seeds_of(request))
    graph, model = graph_of(snapshot, rows, snapshot.candidates(rows, None, [])), index.model
    size, inputs = len(graph.candidate), scaled_inputs(graph, model)
    walk = Walk(model, size, graph.seeds, graph.source, graph.target, inputs)
    item, *seeds = snapshot.network.places(pa.chunked_array([[name, *rows.ids]]))
    at_item, anywhere = (_visits(walk, ends) for ends in (np.arange(size) == item, np.ones(size)))
    parts = walk.pi0[seeds] * at_item[seeds] / (walk.pi0 @ anywhere)
    total = (parts.sum() + model.floor / size) or 1
    return parts / total, float(model.floor / size / total)


def _visits(walk: Walk, ends: np.ndarray) -> Floats:
    """From each node, the expected visits to the ends, by walking backwards from them."""
    now, hops = ends.astype(float), walk.model.hops
    total = np.zeros(len(now))
    for weight in hops:
        total, now = total + weight * now, now @ walk.step
    while not hops and now.max() > _NEGLIGIBLE:
        total, now = total + now, now @ walk.step
    return total
