"""f^delta, the lower level of the paper's method, spread over the workers.

The driver broadcasts its points: in a gradient-free step, the pair (phi, phi + mu s). Each worker
returns the partial loss of its own queries at each point, and the driver adds them up.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from sprank.arrays import Floats, Ints
from sprank.graphs.dataset import Dataset
from sprank.ranking.engines import open_engines
from sprank.ranking.engines.interface import Engine
from sprank.ranking.losses import Loss, Margins
from sprank.ranking.space import FINEST_TOLERANCE, RANKING_TOLERANCE, Space
from sprank.walk import exact
from sprank.workers.seam import Shards

_Counted = list[tuple[Engine, Ints, Floats]]
"""A worker's engines, each with the queries that count in the loss, and their weights."""


@dataclass(frozen=True)
class Oracle:
    """The weighted mean of the queries' losses. Each call is one round trip to the workers."""

    shards: Shards[_Counted]
    total_weight: float

    def losses(self, phis: Floats, tolerance: float) -> Floats:
        partial_sums = self.shards.apply(_partial_losses, phis, tolerance)
        return exact.total(partial_sums) / self.total_weight

    def gradient(self, phi: Floats, tolerance: float) -> Floats:
        """The loss, followed by its gradient."""
        partial_sums = self.shards.apply(_partial_gradient, phi, tolerance)
        return exact.total(partial_sums) / self.total_weight


def _partial_losses(shard: _Counted, phis: Floats, tolerance: float) -> Ints:
    terms = (engine.losses(queries, phis, tolerance) * w for engine, queries, w in shard)
    return exact.merged(map(exact.partial_sum, terms))


def _partial_gradient(shard: _Counted, phi: Floats, tolerance: float) -> Ints:
    terms = (engine.gradients(queries, phi, tolerance) * w for engine, queries, w in shard)
    return exact.merged(map(exact.partial_sum, terms))


@contextmanager
def open_oracle(dataset: Dataset, space: Space, loss: Loss, weights: Floats) -> Iterator[Oracle]:
    """`weights` has one entry for each query of the data set, and 0 leaves a query out."""
    with (
        open_engines(dataset, space, loss) as engines,
        engines.derive(_counted, weights * (dataset.pairs(loss.unjudged) > 0)) as shards,
    ):
        yield Oracle(shards, math.fsum(weights))


def _counted(engines: list[Engine], weights: Floats) -> _Counted:
    own = ((engine, weights[engine.batch.numbers]) for engine in engines)
    return [(engine, np.flatnonzero(w), w[w > 0, None]) for engine, w in own]


def error_gain(most_pairs: float, margins: Margins) -> float:
    """Lemma 1: an L1 error of Delta in each pi moves the loss by at most this times Delta."""
    widest = max(abs(margin) for margin in (margins.default, *dict(margins.by_grades).values()))
    root = math.sqrt(2 * most_pairs)
    return root * (2 * root + 2 * widest * math.sqrt(most_pairs))


def tolerance_for(delta: float, gain: float) -> float:
    """Lemma 1's Delta for an error of delta in the loss, within what is useful and attainable."""
    return min(max(delta / gain, FINEST_TOLERANCE), RANKING_TOLERANCE)
