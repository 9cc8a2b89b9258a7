"""f^delta: the loss over a data set's queries, from the workers' exact partial sums."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from sprank.data.arrays import groups_of, reduce_groups, run_ends
from sprank.data.graphs import Judged, Shard
from sprank.scoring.margins import Margins
from sprank.scoring.space import FINEST_TOLERANCE, RANKING_TOLERANCE, Space
from sprank.scoring.walker import Walker
from sprank.walk import exact
from sprank.walk.layout import Floats, Ints
from sprank.walk.losses import LOSSES, Grading, grade_queries
from sprank.workers import Shards


@dataclass(frozen=True)
class Loss:
    kind: str = "hinge"
    margins: Margins = field(default_factory=Margins)

    def grading(self, judged: Judged) -> Grading:
        pairs = dict(self.margins.by_grades)
        named = {g: i + 1 for i, g in enumerate(sorted({g for pair in pairs for g in pair}))}
        table = np.full((len(named) + 1, len(named) + 1), self.margins.default)
        for (better, worse), margin in pairs.items():
            table[named[better], named[worse]] = margin
        classes = np.zeros(len(judged.grades), np.int64)
        for grade, index in named.items():
            classes[judged.grades == grade] = index
        query = groups_of(judged.starts)
        worse_starts, class_ends = run_ends(query, judged.grades), run_ends(query, classes)
        kind = LOSSES.index(self.kind)
        return Grading(judged.starts, judged.grades, worse_starts, classes, class_ends, table, kind)


def count_pairs(judged: Judged) -> Floats:
    """r_q: each query's pairs of nodes with different grades."""
    query = groups_of(judged.starts)
    lower = judged.starts[query + 1] - run_ends(query, judged.grades)
    pairs: Floats = reduce_groups(np.add, lower, judged.starts, 0.0)
    return pairs


def query_losses(grading: Grading, queries: Ints, scores: Floats) -> Floats:
    """[query, point], from scores[point, judged node]."""
    out = np.empty((len(queries), len(scores)))
    grade_queries(grading, queries, scores, out)
    return out


class _Batch:
    """The queries of one batch that count in the loss."""

    def __init__(self, walker: Walker, loss: Loss, weights: Floats) -> None:
        graphs = walker.graphs
        self.walker, self.grading = walker, loss.grading(graphs.judged)
        self.queries = np.flatnonzero(weights[graphs.numbers] * count_pairs(graphs.judged))
        self.weights = weights[graphs.numbers[self.queries], None]

    def losses(self, phis: Floats, tolerance: float) -> Ints:
        scores = self.walker.scores(phis, tolerance, self.queries, self.walker.judged)
        return exact.partial_sum(query_losses(self.grading, self.queries, scores) * self.weights)

    def gradient(self, phi: Floats, tolerance: float) -> Ints:
        found = self.walker.gradients(phi, tolerance, self.queries, self.grading)
        return exact.partial_sum(np.column_stack(found) * self.weights)


def _prepare(shard: Shard, space: Space, loss: Loss, weights: Floats) -> list[_Batch]:
    return [_Batch(Walker(graphs, space), loss, weights) for graphs in shard]


def _partial_losses(batches: list[_Batch], phis: Floats, tolerance: float) -> Ints:
    return exact.merged(batch.losses(phis, tolerance) for batch in batches)


def _partial_gradient(batches: list[_Batch], phi: Floats, tolerance: float) -> Ints:
    return exact.merged(batch.gradient(phi, tolerance) for batch in batches)


@dataclass(frozen=True)
class Oracle:
    """The weighted mean of the queries' losses. Each call is one round trip to the workers."""

    batches: Shards[list[_Batch]]
    total_weight: float

    def losses(self, phis: Floats, tolerance: float) -> Floats:
        return exact.total(self.batches.apply(_partial_losses, phis, tolerance)) / self.total_weight

    def gradient(self, phi: Floats, tolerance: float) -> Floats:
        """The loss, followed by its gradient."""
        partials = self.batches.apply(_partial_gradient, phi, tolerance)
        return exact.total(partials) / self.total_weight


@contextmanager
def open_oracle(
    shards: Shards[Shard], space: Space, loss: Loss, weights: Floats
) -> Iterator[Oracle]:
    """`weights` has one entry for each query of the data set, and 0 leaves a query out."""
    with shards.derive(_prepare, space, loss, weights) as batches:
        yield Oracle(batches, math.fsum(weights))


def error_gain(most_pairs: float, margins: Margins) -> float:
    """Lemma 1: an L1 error of Delta in each pi moves the loss by at most this times Delta."""
    widest = max(abs(margin) for margin in (margins.default, *dict(margins.by_grades).values()))
    root = math.sqrt(2 * most_pairs)
    return root * (2 * root + 2 * widest * math.sqrt(most_pairs))


def tolerance_for(delta: float, gain: float) -> float:
    """Lemma 1's Delta for an error of delta in the loss, within what is useful and attainable."""
    return min(max(delta / gain, FINEST_TOLERANCE), RANKING_TOLERANCE)
