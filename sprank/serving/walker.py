"""One query's walk, in memory that is borrowed from a pool."""

from collections import deque
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from sprank.arrays import Flags, Floats, Ints
from sprank.engines.network_inputs import seeds_of
from sprank.engines.packing import Packing
from sprank.engines.score_warnings import ScoreWarnings
from sprank.kernels.network.chain import GraphInputs, chain_of
from sprank.kernels.network.layout import (
    NO_LIST,
    CandidateLists,
    Chain,
    Inputs,
    RowCache,
    Seeds,
    Walks,
    walks_for,
)
from sprank.kernels.network.pull import NO_IN_EDGES, InEdges, memory_for
from sprank.kernels.network.push import walk
from sprank.kernels.network.top_k import TopK, top_k_for
from sprank.messages import python_api
from sprank.model import Model
from sprank.model.space import Space

R = TypeVar("R")

_ONE_QUERY = np.zeros(1, np.int64)
NEARLY = 1 - 1e-12
"""`order.tied` keeps a score apart from one that is below this share of it."""


def seeds_at(
    places: Ints, candidate: Flags, inputs: Inputs, lists: CandidateLists = NO_LIST
) -> Seeds:
    return seeds_of(np.array([0, len(places)]), places.astype(np.uint32), candidate, inputs, lists)


class Walker:
    """Runs a model's walks. Its pool grows to the number of requests that it has had at once."""

    def __init__(self, model: Model, tolerance: float) -> None:
        self.model, self._tolerance, space = model, tolerance, Space(model)
        self._parameters = Packing(space).parameters(space.start[None], tolerance)
        self._pool = deque[tuple[Walks, TopK, Floats]]()

    def like(self, model: Model) -> "Walker":
        """For a model with as many hops, which can share the pool."""
        walker = Walker(model, self._tolerance)
        walker._pool = self._pool
        return walker

    def chain_on(self, inputs: GraphInputs, cache: RowCache | None = None) -> Chain:
        return chain_of(self._parameters, inputs, self._tolerance, cache)

    def walk(
        self,
        chain: Chain,
        seeds: Seeds,
        read: Callable[[Walks, TopK], R],
        k: int = 0,
        in_edges: InEdges = NO_IN_EDGES,
    ) -> R:
        """Returns what `read` makes of the result, whose memory then goes back to the pool."""
        walks, best, spare = memory = self._borrow(len(chain.graph.candidate), len(seeds.nodes))
        best = TopK(min(k, len(best.heap)), *best[1:])
        _, *counts = walk(_ONE_QUERY, chain, seeds, walks, best, True, (in_edges, spare))
        if counts[1] and in_edges is not NO_IN_EDGES:
            _, *counts = walk(_ONE_QUERY, chain, seeds, walks, best, True, (NO_IN_EDGES, spare))
        result = read(walks, best)
        self._pool.append(memory)
        if any(counts):
            with python_api():
                ScoreWarnings(*counts).emit(self.model)
        return result

    def _borrow(self, nodes: int, seeds: int) -> tuple[Walks, TopK, Floats]:
        try:
            walks, _, _ = memory = self._pool.pop()
        except IndexError:
            pass
        else:
            has_nodes, has_seeds = len(walks.marks), len(walks.seeded) - 1
            if nodes <= has_nodes and seeds <= has_seeds:
                return memory
            nodes = has_nodes if nodes <= has_nodes else nodes + nodes // 8  # it may grow again
            seeds = max(2 * seeds, has_seeds)
        walks = walks_for(nodes, seeds, len(self.model.hops), 1)
        return walks, top_k_for(1, nodes, nodes), memory_for(nodes)
