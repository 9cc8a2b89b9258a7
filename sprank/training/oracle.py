"""f^delta, the lower level of the paper's method, spread over the workers.

The driver broadcasts its points: in a gradient-free step, the pair (phi, phi + mu s). Each worker
returns the partial loss of its own queries at each point, and the driver adds them up. A sample,
the numbers of some queries, goes out with the points, and the workers then keep to those queries.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np

from sprank.arrays import Floats, Ints
from sprank.datasets.dataset import Dataset
from sprank.datasets.network import Turn
from sprank.engines import engine_for, open_engines
from sprank.engines.interface import Engine
from sprank.engines.losses import Loss, Margins
from sprank.kernels import exact
from sprank.model.space import FINEST_TOLERANCE, RANKING_TOLERANCE, Space
from sprank.workers.seam import Shards

_Counted = list[tuple[Engine, Ints, Floats]]
"""A worker's engines, each with the queries that count in the loss, and their weights."""
_Within = Callable[[Ints | None], _Counted]
"""Gives a worker's part of a sample, or of all."""


@dataclass(frozen=True)
class Oracle:
    """The weighted mean of the queries' losses. Each call is one round trip to the workers."""

    shards: Shards[_Within]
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


def _partial_losses(within: _Within, phis: Floats, tolerance: float, sample: Ints | None) -> Ints:
    own = within(sample)
    return _sum((engine.losses(q, phis, tolerance) * w for engine, q, w in own), len(phis))


def _partial_gradient(within: _Within, phi: Floats, tolerance: float, sample: Ints | None) -> Ints:
    own = within(sample)
    return _sum((engine.gradients(q, phi, tolerance) * w for engine, q, w in own), 1 + len(phi))


def _sum(terms: Iterable[Floats], width: int) -> Ints:
    partial_sums = [exact.partial_sum(rows) for rows in terms]
    return exact.merged(partial_sums) if partial_sums else exact.partial_sum(np.empty((0, width)))


@contextmanager
def open_oracle(
    dataset: Dataset, space: Space, loss: Loss, weights: Floats, samples: bool = False
) -> Iterator[Oracle]:
    """`weights` has one entry for each query of the data set, and 0 leaves a query out.

    `samples` says that calls will have them. It changes no result.
    """
    counted = weights * (dataset.pairs(loss.unjudged) > 0)
    with ExitStack() as stack:
        if samples and dataset.turns:
            parts = dataset.turns.derive(_even_part, space, loss, counted)
        else:
            engines = stack.enter_context(open_engines(dataset, space, loss))
            parts = engines.derive(_own_part, counted)
        yield Oracle(stack.enter_context(parts), math.fsum(weights), int(np.count_nonzero(counted)))


def _own_part(engines: list[Engine], weights: Floats) -> _Within:
    """The sampled queries that the worker holds, less the engines that this leaves idle."""
    by_batch = ((engine, weights[engine.batch.numbers]) for engine in engines)
    own = [(engine, np.flatnonzero(w), w[w > 0, None]) for engine, w in by_batch]

    def within(sample: Ints | None) -> _Counted:
        if sample is None:
            return own
        found = ((e, q, w, np.isin(e.batch.numbers[q], sample)) for e, q, w in own)
        return [(engine, q[drawn], w[drawn]) for engine, q, w, drawn in found if drawn.any()]

    return within


def _even_part(turn: Turn, space: Space, loss: Loss, weights: Floats) -> _Within:
    """A step waits for the busiest worker, and chance would give one more of a small sample."""
    engine, costs = engine_for(turn.whole, space, loss), turn.whole.seed_edges()

    def within(sample: Ints | None) -> _Counted:
        queries = np.flatnonzero(weights) if sample is None else sample[weights[sample] > 0]
        own = queries[turn.share(costs[queries])]
        return [(engine, own, weights[own, None])] if len(own) else []

    return within


def error_gain(most_pairs: float, margins: Margins) -> float:
    """Lemma 1: an L1 error of Delta in each pi moves the loss by at most this times Delta."""
    widest = max(abs(margin) for margin in (margins.default, *dict(margins.by_grades).values()))
    root = math.sqrt(2 * most_pairs)
    return root * (2 * root + 2 * widest * math.sqrt(most_pairs))


def tolerance_for(delta: float, gain: float) -> float:
    """Lemma 1's Delta for an error of delta in the loss, within what is useful and attainable."""
    return min(max(delta / gain, FINEST_TOLERANCE), RANKING_TOLERANCE)
