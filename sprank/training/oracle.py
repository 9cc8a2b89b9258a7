"""f^delta, the lower level of the paper's method, spread over the workers.

The driver broadcasts its points: in a gradient-free step, the pair (phi, phi + mu s). Each worker
returns the partial loss of its own queries at each point, and the driver adds them up. A sample,
the numbers of some queries, goes out with the points, and the workers then keep to those queries.
"""

import math
from collections.abc import Iterable, Iterator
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
    count: int
    """How many queries count in the loss."""

    def losses(self, phis: Floats, tolerance: float, sample: Ints | None = None) -> Floats:
        partial_sums = self.shards.apply(_partial_losses, phis, tolerance, sample)
        return exact.total(partial_sums) / self._weight_of(sample)

    def gradient(self, phi: Floats, tolerance: float, sample: Ints | None = None) -> Floats:
        """The loss, followed by its gradient."""
        partial_sums = self.shards.apply(_partial_gradient, phi, tolerance, sample)
        return exact.total(partial_sums) / self._weight_of(sample)

    def _weight_of(self, sample: Ints | None) -> float:
        """Its expected weight: dividing by its own would bias the mean."""
        return self.total_weight * (1.0 if sample is None else len(sample) / self.count)


def _partial_losses(shard: _Counted, phis: Floats, tolerance: float, sample: Ints | None) -> Ints:
    own = _within(shard, sample)
    return _sum((engine.losses(q, phis, tolerance) * w for engine, q, w in own), len(phis))


def _partial_gradient(shard: _Counted, phi: Floats, tolerance: float, sample: Ints | None) -> Ints:
    own = _within(shard, sample)
    return _sum((engine.gradients(q, phi, tolerance) * w for engine, q, w in own), 1 + len(phi))


def _within(shard: _Counted, sample: Ints | None) -> _Counted:
    """The sample's part of a shard, less the engines that it leaves idle."""
    if sample is None:
        return shard
    found = ((e, q, w, np.isin(e.batch.numbers[q], sample)) for e, q, w in shard)
    return [(engine, q[drawn], w[drawn]) for engine, q, w, drawn in found if drawn.any()]


def _sum(terms: Iterable[Floats], width: int) -> Ints:
    partial_sums = [exact.partial_sum(rows) for rows in terms]
    return exact.merged(partial_sums) if partial_sums else exact.partial_sum(np.empty((0, width)))


@contextmanager
def open_oracle(dataset: Dataset, space: Space, loss: Loss, weights: Floats) -> Iterator[Oracle]:
    """`weights` has one entry for each query of the data set, and 0 leaves a query out."""
    counted = weights * (dataset.pairs(loss.unjudged) > 0)
    with (
        open_engines(dataset, space, loss) as engines,
        engines.derive(_counted, counted) as shards,
    ):
        yield Oracle(shards, math.fsum(weights), int(np.count_nonzero(counted)))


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
