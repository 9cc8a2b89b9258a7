"""Synthetic communities: most of what one picks is in one's own, and a few are picked most."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sprank.arrays import Floats, Ints, groups_of, starts_of, streak_starts

_MEAN_SIZE = 50
_OUTSIDE = 0.1
"""The share of picks that are made among all the nodes."""
_TAIL = 1.7
"""Of popularity's Pareto law, so that degrees have a power law with an exponent near 2.7."""


@dataclass(frozen=True)
class Communities:
    """A community is a range of places. The nodes' numbers are shuffled, and reveal nothing."""

    starts: Ints
    nodes: Ints
    """By place."""
    popularity: Floats
    """Summed up to each place, from 0."""

    @classmethod
    def draw(cls, size: int, rng: np.random.Generator) -> Self:
        shares = rng.lognormal(0, 0.5, -(-size // _MEAN_SIZE))
        starts = np.unique(starts_of(rng.multinomial(size, shares / shares.sum())))
        popularity = np.minimum(1 + rng.pareto(_TAIL, size), size / 10 + 1)
        return cls(starts, rng.permutation(size), np.append(0, np.cumsum(popularity)))

    def homes(self, count: int, rng: np.random.Generator) -> Ints:
        """Some communities, each as likely as it is large."""
        return groups_of(self.starts)[rng.integers(len(self.nodes), size=count)]

    def pick(self, homes: Ints, rng: np.random.Generator) -> Ints:
        """A node for each of these communities, by popularity."""
        bounds, outside = self.popularity[self.starts], rng.random(len(homes)) < _OUTSIDE
        low = np.where(outside, 0, bounds[homes])
        high = np.where(outside, bounds[-1], bounds[homes + 1])
        return self.nodes[np.searchsorted(self.popularity[1:-1], rng.uniform(low, high), "right")]

    def links(self, degree: int, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Sources and targets, without loops or repeats. A popular node also has more to say."""
        size, popularity = len(self.nodes), np.diff(self.popularity)
        counts = 1 + rng.poisson((degree - 1) * popularity / popularity.mean())
        targets = self.pick(np.repeat(groups_of(self.starts), counts), rng)
        sources = np.repeat(self.nodes, counts)
        targets = np.where(sources == targets, (targets + 1) % size, targets)
        return distinct(sources, targets, size)


def distinct(firsts: Ints, seconds: Ints, size: int) -> tuple[Ints, Ints]:
    """Each pair once, in order. The seconds are below `size`."""
    keys = np.sort(firsts * size + seconds)
    return np.divmod(keys[streak_starts(keys)[:-1]], size)
