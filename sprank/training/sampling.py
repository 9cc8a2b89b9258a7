"""Which queries a step sees, under `--batch`. The driver draws them, so workers never matter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sprank.arrays import Ints
from sprank.optim.objective import Random, randomness


@dataclass(frozen=True)
class Sampling:
    pool: Ints
    """The numbers of the training queries that have pairs and weight."""
    size: int
    fixed_size: int
    seed: int

    @cached_property
    def fixed(self) -> Ints:
        """The sample on which values are compared."""
        return self._draw(randomness(self.seed, 3), self.fixed_size)

    def for_call(self, number: int) -> Ints:
        return self._draw(randomness(self.seed, 4, number), self.size)

    def _draw(self, random: Random, size: int) -> Ints:
        """Floyd's algorithm: every subset is as likely, and the time does not follow the pool."""
        tops, places = np.arange(len(self.pool) - size, len(self.pool)), set[int]()
        for top, place in zip(tops.tolist(), random.randint(tops + 1).tolist(), strict=True):
            places.add(top if place in places else place)
        return self.pool[sorted(places)]
