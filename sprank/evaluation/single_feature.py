"""The simplest rival of a walk: all of a query's candidates, in the order of one feature."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sprank.arrays import Flags, Floats, Ints
from sprank.datasets.batch import SEED_FLAG, Batch
from sprank.datasets.dataset import Dataset
from sprank.engines.order import best_first
from sprank.evaluation.comparison import Rules
from sprank.evaluation.metrics import Grades, Metric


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
    names = SEED_FLAG, *dataset.features("node")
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
