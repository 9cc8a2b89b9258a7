"""The planted walk, taken by simulated walkers, so a query's cost does not grow with the graph."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sprank.arrays import Floats, Ints, starts_of

_WALKERS = 3000
"""For each query. A score of 0.02 is then about 400 visits."""


@dataclass(frozen=True)
class Choices:
    """Weighted ways to a node: from each node along its edges, or from each query to its seeds."""

    starts: Ints
    targets: Ints
    weights: Floats
    """Summed up to each way, from 0."""

    @classmethod
    def of(cls, origins: Ints, targets: Ints, weights: Floats) -> Self:
        """The origins are in order, and none is without a way."""
        return cls(starts_of(np.bincount(origins)), targets, np.append(0, np.cumsum(weights)))

    def take(self, origins: Ints, rng: np.random.Generator) -> Ints:
        low, high = (self.weights[self.starts[origins + end]] for end in (0, 1))
        return self.targets[np.searchsorted(self.weights[1:-1], rng.uniform(low, high), "right")]


def visits(
    query: int, seeds: Choices, edges: Choices, restart_prob: float, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """The nodes that a query's walkers come to before they restart, and how often."""
    steps = [seeds.take(np.full(_WALKERS, query), rng)]
    while going := int(len(steps[-1]) * (1 - restart_prob)):
        steps.append(edges.take(steps[-1][:going], rng))
    return np.unique(np.concatenate(steps), return_counts=True)
