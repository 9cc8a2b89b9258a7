"""One query's walk, in memory that requests take turns with."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from sprank.arrays import Flags, Ints
from sprank.walk.network.layout import Inputs, Point, Seeds, Walks, Wiring, walks_for
from sprank.walk.network.push import walk

_ONE_QUERY = np.zeros(1, np.int64)


class Walker:
    """It never holds more memories than it has had requests at once."""

    def __init__(self) -> None:
        self._idle = deque[Walks]()

    @contextmanager
    def walk(
        self, wiring: Wiring, point: Point, places: Ints, candidate: Flags, inputs: Inputs
    ) -> Iterator[Walks]:
        """From the seeds at `places`. The result lasts as long as the context."""
        walks = self._take(len(wiring.candidate), len(places), len(point.hops))
        seeds = Seeds(np.array([0, len(places)]), places.astype(np.uint32), candidate, inputs)
        walk(wiring, point, seeds, _ONE_QUERY, walks)
        yield walks
        self._idle.append(walks)

    def _take(self, nodes: int, seeds: int, hop_weights: int) -> Walks:
        try:
            walks = self._idle.pop()
        except IndexError:
            return walks_for(nodes, seeds, hop_weights, width=1)
        has_nodes, has_seeds = len(walks.marks), len(walks.restart_slopes) - 1
        if nodes <= has_nodes and seeds <= has_seeds:
            return walks
        nodes = has_nodes if nodes <= has_nodes else nodes + nodes // 8  # it may grow again
        return walks_for(nodes, max(2 * seeds, has_seeds), hop_weights, width=1)
