"""One query's walk, in memory that requests take turns with."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from sprank.arrays import Flags, Indices, Ints
from sprank.boundary import boundary
from sprank.engines.caveats import Caveats
from sprank.engines.network_inputs import seeds_of
from sprank.kernels.network.best import NOBODY, Shortlists, shortlists_for
from sprank.kernels.network.layout import Inputs, Point, Seeds, Walks, Wiring, walks_for
from sprank.kernels.network.push import walk
from sprank.model import Model

_ONE_QUERY = np.zeros(1, np.int64)


class Walked(NamedTuple):
    walks: Walks
    best: Shortlists


def seeds_at(places: Ints, candidate: Flags, inputs: Inputs) -> Seeds:
    return seeds_of(np.array([0, len(places)]), places.astype(np.uint32), candidate, inputs)


class Walker:
    """It never holds more memories than it has had requests at once."""

    def __init__(self, model: Model) -> None:
        self._model, self._idle = model, deque[Walked]()

    @contextmanager
    def walk(
        self, wiring: Wiring, point: Point, seeds: Seeds, top: int = 0, excluded: Indices = NOBODY
    ) -> Iterator[Walked]:
        """The result lasts as long as the context."""
        walks, best = memory = self._take(len(wiring.candidate), len(seeds.nodes), len(point.hops))
        best = Shortlists(best.heap[:top], excluded, best.starts, best.nodes, best.scores)
        _, *counts = walk(wiring, point, seeds, _ONE_QUERY, walks, best)
        yield Walked(walks, best)
        self._idle.append(memory)
        if any(counts):
            with boundary():
                Caveats(*counts).tell(self._model)

    def _take(self, nodes: int, seeds: int, hop_weights: int) -> Walked:
        try:
            memory = self._idle.pop()
        except IndexError:
            return _memory(nodes, seeds, hop_weights)
        has_nodes, has_seeds = len(memory.walks.marks), len(memory.walks.restart_slopes) - 1
        if nodes <= has_nodes and seeds <= has_seeds:
            return memory
        nodes = has_nodes if nodes <= has_nodes else nodes + nodes // 8  # it may grow again
        return _memory(nodes, max(2 * seeds, has_seeds), hop_weights)


def _memory(nodes: int, seeds: int, hop_weights: int) -> Walked:
    walks = walks_for(nodes, seeds, hop_weights, width=1)
    return Walked(walks, shortlists_for(1, nodes, nodes))
