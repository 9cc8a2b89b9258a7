"""The rivals of a walk: the order of one feature, and the rows that LightGBM reorders."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sprank.arrays import Flags, Floats, Ints, groups_of, starts_of
from sprank.datasets.batch import SEED_FLAG, Batch
from sprank.datasets.dataset import Dataset
from sprank.engines import engine_for
from sprank.engines.order import best_first
from sprank.evaluation.comparison import Measured, Rules, top_nodes
from sprank.evaluation.metrics import Grades, Metric
from sprank.model import Model
from sprank.model.space import RANKING_TOLERANCE, Space


@dataclass(frozen=True)
class SingleFeature:
    name: str
    lowest_first: bool = False

    def __str__(self) -> str:
        return f"-{self.name}" if self.lowest_first else self.name

    def order(self, values: Floats, text_order: NDArray[Any], starts: Ints) -> Ints:
        """A missing value comes last."""
        scores = np.nan_to_num(-values if self.lowest_first else values, nan=-np.inf)
        return best_first(scores, text_order, starts)


def best_feature(dataset: Dataset, training: Flags, rules: Rules, metric: Metric) -> SingleFeature:
    """The seed flag or node feature, highest or lowest first, that ranks these queries best."""
    names = SEED_FLAG, *dataset.dense_features("node")
    features = [SingleFeature(name, lowest) for name in names for lowest in (False, True)]
    rules, training = replace(rules.on(dataset), metrics=(metric,)), training & dataset.labelled
    values = dataset.by_query(_metrics, features, training, rules)[training, :, 0]
    return features[values.sum(axis=0).argmax()]


def measure_feature(
    dataset: Dataset, feature: SingleFeature, chosen: Flags, rules: Rules
) -> Floats:
    """[chosen query, column], as `measure` gives for a model. A feature has no loss."""
    metrics = dataset.by_query(_metrics, [feature], chosen, rules.on(dataset))[:, 0]
    metrics[~dataset.labelled] = np.nan
    return np.column_stack([np.full(len(chosen), np.nan), metrics])[chosen]


def _metrics(
    batch: Batch, features: Sequence[SingleFeature], chosen: Flags, rules: Rules
) -> Floats:
    """[query of the batch, feature, metric]; 0 for a query that is not chosen."""
    table = np.zeros((len(batch.numbers), len(features), len(rules.metrics)))
    if len(queries := np.flatnonzero(chosen[batch.numbers])):
        own, judged_only = batch.only(queries), rules.unjudged == "skip"
        ideal = Grades(own.judged.every_grade, own.judged.every_start)
        for number, feature in enumerate(features):
            found = Grades(*own.grades_ranked_by(feature.name, feature.order, judged_only))
            table[queries, number] = np.column_stack([m(found, ideal) for m in rules.metrics])
    return table


@dataclass(frozen=True)
class _Selector:
    """Selects each query's pool: its judged nodes, all, or its seeds and PageRank's `top` best.

    PageRank alone would leave out some of many seeds, and so wrong a feature of the seeds.
    """

    judged_only: bool
    top: int | None
    tolerance: float | None

    def values(self, batch: Batch) -> NDArray[Any]:
        """By query, [row, (node, grade, seed flag, node features)]."""
        query, rows, starts = self._select(batch)
        columns = rows, batch.grades_of(query, rows), batch.node_values(query, rows)
        return _split(np.column_stack(columns), starts)

    def scores(self, batch: Batch, model: Model) -> NDArray[Any]:
        """The engine scores just these rows if they are the judged ones."""
        query, rows, starts = self._select(batch)
        keys, found = self._ranked(batch.with_judged(starts, rows), model, True, None)
        wanted, scores = query * len(batch.nodes) + rows, np.zeros(len(rows))
        _, places, ranked = np.intersect1d(wanted, keys, True, return_indices=True)
        scores[places] = found[ranked]
        return _split(scores, starts)

    def _select(self, batch: Batch) -> tuple[Ints, Ints, Ints]:
        """The queries and the rows, by query and by id as text, and where each query's begin."""
        keys = self._ranked(batch, Model(), self.judged_only, self.top)[0]
        if self.top:
            query, rows = batch.candidate_seeds()
            keys = np.union1d(keys, query * len(batch.nodes) + rows)
        query, rows = np.divmod(keys, len(batch.nodes))
        order = np.lexsort([batch.text_order_of(rows), query])
        return (
            query[order],
            rows[order],
            starts_of(np.bincount(query, minlength=len(batch.queries))),
        )

    def _ranked(
        self, batch: Batch, model: Model, judged_only: bool, top: int | None
    ) -> tuple[Ints, Floats]:
        """A key for each query and node ranked, and its score."""
        space, queries = Space(model, tolerance=self.tolerance), np.arange(len(batch.queries))
        engine = engine_for(batch, space)
        found = engine.score(queries, space.start, RANKING_TOLERANCE, judged_only, top).ranking
        return groups_of(found.starts) * len(batch.nodes) + found.nodes, found.scores


@dataclass(frozen=True)
class Pool:
    dataset: Dataset
    rules: Rules
    selector: _Selector
    starts: Ints
    nodes: Ints
    grades: Floats
    features: Floats
    """[row, feature]: the seed flag, then the node features."""
    ideal: Grades

    @classmethod
    def of(cls, dataset: Dataset, rules: Rules) -> Self:
        judged_only, top = rules.unjudged != "zero", None
        if dataset.least_pool and not judged_only:
            top = max(dataset.least_pool, *(metric.cut or 0 for metric in rules.metrics))
        selector = _Selector(judged_only, top, rules.tolerance)
        rows, starts = _joined(dataset.by_query(selector.values))
        ideal = Grades(*_joined(dataset.by_query(_every_grade)))
        nodes = rows[:, 0].astype(np.int64)
        return cls(dataset, rules, selector, starts, nodes, rows[:, 1], rows[:, 2:], ideal)

    def within(self, queries: Flags) -> Flags:
        return queries[groups_of(self.starts)]

    def walk_scores(self, model: Model) -> Floats:
        return _joined(self.dataset.by_query(self.selector.scores, model))[0]

    def measure(self, scores: Floats) -> Measured:
        """On all queries, without a loss."""
        order = best_first(scores, np.arange(len(scores)), self.starts)
        found = Grades(self.grades[order], self.starts)
        columns = [metric(found, self.ideal) for metric in self.rules.metrics]
        table = np.pad(np.column_stack(columns), [(0, 0), (1, 0)])
        table[:, 0] = table[~self.dataset.labelled] = np.nan
        count = 0 if self.selector.judged_only else self.rules.top
        return Measured(table, top_nodes(self.nodes[order], self.starts, count))


def _every_grade(batch: Batch) -> NDArray[Any]:
    return _split(batch.judged.every_grade, batch.judged.every_start)


def _split(values: Floats, starts: Ints) -> NDArray[Any]:
    """An array that holds each query's rows as one object."""
    return np.fromiter(np.split(values, starts[1:-1]), object, len(starts) - 1)


def _joined(pieces: NDArray[Any]) -> tuple[Floats, Ints]:
    return np.concatenate(list(pieces)), starts_of(np.array([len(piece) for piece in pieces]))
