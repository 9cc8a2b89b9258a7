"""f^delta, the lower level of the paper's method, spread over the workers.

The driver broadcasts its points: in a gradient-free step, the pair (phi, phi + mu s). Each worker
returns the partial loss of its own queries at each point, and the driver adds them up. A sample,
the numbers of some queries, goes out with the points, and the workers then keep to those queries.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from sprank import threads
from sprank.arrays import Floats, Ints, starts_of
from sprank.datasets.dataset import Dataset
from sprank.datasets.kinds import kind_numbers
from sprank.datasets.loading import Assignment
from sprank.engines import engine_for
from sprank.engines.interface import Engine
from sprank.engines.kinds import KindsEngine
from sprank.engines.losses import Loss, Margins
from sprank.kernels import exact
from sprank.model.space import FINEST_TOLERANCE, RANKING_TOLERANCE, Space
from sprank.workers.seam import Shards

_MOST_TERMS = 1 << 22
"""Queries times coordinates, of the gradients that are held at once."""


class _Worker:
    """One worker's engines. Each call gives its exact partial sums, of a sample or of all."""

    def __init__(self, assignment: Assignment, space: Space, loss: Loss, weights: Floats) -> None:
        self._assignment, self._weights = assignment, weights
        self._engines = [engine_for(batch, space, loss) for batch in assignment.batches]
        self._all, self._space = self._select(np.flatnonzero(weights)), space

    def losses(self, phis: Floats, tolerance: float, sample: Ints | None) -> Ints:
        def of_batch(engine: Engine, queries: Ints, weights: Floats) -> Ints:
            return exact.partial_sum(engine.losses(queries, phis, tolerance) * weights)

        return self._sum(of_batch, sample, len(phis))

    def gradient(self, phi: Floats, tolerance: float, sample: Ints | None, kinds: Ints) -> Ints:
        """The loss, and its derivatives by the shared coordinates and those of these kinds."""
        shared, own_starts = 1 + len(self._space.shared), self._space.own_starts
        starts = shared + starts_of(own_starts[kinds + 1] - own_starts[kinds])

        def of_batch(engine: Engine, queries: Ints, weights: Floats) -> Ints:
            sums, step = exact.partial_sum(np.empty((0, starts[-1]))), 1 + _MOST_TERMS // shared
            for first in range(0, len(queries), step):
                some = queries[first : first + step]
                terms = engine.gradients(some, phi, tolerance) * weights[first : first + step]
                exact.add(terms[:, :shared], sums)
                for kind, rows in engine.by_kind(some) if isinstance(engine, KindsEngine) else ():
                    if kind >= 0:
                        own = sums[slice(*starts[kinds.searchsorted(kind) :][:2])]
                        exact.add(terms[rows, shared : shared + len(own)], own)
            return sums

        return self._sum(of_batch, sample, starts[-1])

    def _sum(
        self, of_batch: Callable[[Engine, Ints, Floats], Ints], sample: Ints | None, width: int
    ) -> Ints:
        batches = self._all if sample is None else self._select(sample)
        sums = threads.map_kernels(lambda own: of_batch(*own), batches, of_batch.__code__)
        return exact.merged(sums) if sums else exact.partial_sum(np.empty((0, width)))

    def _select(self, numbers: Ints) -> list[tuple[Engine, Ints, Floats]]:
        """The engines that have work, each with its queries that count, and their weights."""
        places = self._assignment.select(numbers[self._weights[numbers] > 0])
        own = zip(self._engines, places, strict=True)
        return [(e, q, self._weights[e.batch.numbers[q], None]) for e, q in own if len(q)]


@dataclass(frozen=True)
class Oracle:
    """The weighted mean of the queries' losses. Each call is one round trip to the workers."""

    shards: Shards[_Worker]
    total_weight: float
    count: int
    """How many queries count in the loss."""
    kinds: Ints
    """By query that counts, the number of its kind in the model. Otherwise -1."""

    def losses(self, phis: Floats, tolerance: float, sample: Ints | None = None) -> Floats:
        partial_sums = self.shards.apply(_Worker.losses, phis, tolerance, sample)
        return exact.total(partial_sums) / self._weight_of(sample)

    def gradient(self, phi: Floats, tolerance: float, sample: Ints | None = None) -> Floats:
        """The loss, followed by its gradient: of the kinds, only that by `kinds_in(sample)`."""
        kinds = self.kinds_in(sample)
        partial_sums = self.shards.apply(_Worker.gradient, phi, tolerance, sample, kinds)
        return exact.total(partial_sums) / self._weight_of(sample)

    def kinds_in(self, sample: Ints | None) -> Ints:
        kinds = self.kinds if sample is None else self.kinds[sample]
        return np.unique(kinds[kinds >= 0])

    def _weight_of(self, sample: Ints | None) -> float:
        """Its expected weight: dividing by its own would bias the mean."""
        return self.total_weight * (1.0 if sample is None else len(sample) / self.count)


@contextmanager
def open_oracle(
    dataset: Dataset, space: Space, loss: Loss, weights: Floats, samples: bool = False
) -> Iterator[Oracle]:
    """`weights` has one entry for each query of the data set, and 0 leaves a query out.

    `samples` says that calls will have them. It changes no result.
    """
    counted = weights * (dataset.pairs(loss.unjudged) > 0)
    with (
        dataset.assignments(samples) as assignments,
        assignments.derive(_Worker, space, loss, counted) as workers,
    ):
        kinds = np.where(counted > 0, kind_numbers(dataset.kinds, space.model), -1)
        yield Oracle(workers, math.fsum(weights), int(np.count_nonzero(counted)), kinds)


def error_gain(most_pairs: float, margins: Margins) -> float:
    """Lemma 1: an L1 error of Delta in each pi moves the loss by at most this times Delta."""
    widest = max(abs(margin) for margin in (margins.default, *dict(margins.by_grades).values()))
    root = math.sqrt(2 * most_pairs)
    return root * (2 * root + 2 * widest * math.sqrt(most_pairs))


def tolerance_for(delta: float, gain: float) -> float:
    """Lemma 1's Delta for an error of delta in the loss, within what is useful and attainable."""
    return min(max(delta / gain, FINEST_TOLERANCE), RANKING_TOLERANCE)
