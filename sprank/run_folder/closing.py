"""A run's closing comparison: the model against PageRank, and against rivals without a walk."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sprank import progress
from sprank.arrays import Flags, Floats
from sprank.datasets.dataset import Dataset
from sprank.errors import InputError
from sprank.evaluation.comparison import Comparison, Rules, compare, measure
from sprank.evaluation.single_feature import SingleFeature, best_feature, measure_feature
from sprank.model import Model
from sprank.training import splits
from sprank.training.settings import Settings

log = logging.getLogger("sprank")

_FEATURE_PASSES = 3


@dataclass(frozen=True)
class SimpleRivals:
    """Their tables are as those of the comparison."""

    feature: SingleFeature
    feature_chosen_on: int
    feature_table: Floats
    without_edges_table: Floats


@dataclass(frozen=True)
class Closing:
    settings: Settings
    held_out: bool
    pagerank: Model
    comparison: Comparison
    rivals: SimpleRivals | None

    def headline(self, table: Floats) -> Floats:
        """The run's metric, for each compared query that has labels."""
        values = table[:, self.comparison.rules.columns.index(str(self.settings.headline))]
        return values[~np.isnan(values)]

    def metrics(self, steps: int) -> dict[str, Any]:
        """The content of metrics.json."""
        metrics: dict[str, Any] = {"format": 1, "held_out": self.held_out, "steps": steps}
        metrics |= self.comparison.summary()
        if self.rivals:
            metrics["rivals"] = self._rival_summaries(self.rivals)
        if self.pagerank.hops:
            metrics["pagerank_hops"] = splits.VAST_HOPS
        if self.settings.metric:
            metrics["metric"] = self.settings.metric
        return metrics

    def by_query(self) -> pa.Table:
        """The content of metrics.parquet."""
        columns = {
            f"{name} {metric}": pa.array(column, mask=np.isnan(column))
            for name, table in self.comparison.tables.items()
            for metric, column in zip(self.comparison.rules.columns, table.T, strict=True)
        }
        return pa.table({"query": self.comparison.queries, **columns})

    def _rival_summaries(self, rivals: SimpleRivals) -> dict[str, Any]:
        """The best feature, and the model without edges if that is stronger still."""
        tables = {f"feature {rivals.feature}": rivals.feature_table}
        if self.headline(rivals.without_edges_table).mean() > (
            self.headline(rivals.feature_table).mean()
        ):
            tables["without edges"] = rivals.without_edges_table
        learned, summaries = self.comparison.tables["learned"], {}
        for name, table in tables.items():
            both = replace(self.comparison, tables={name: table, "learned": learned}).summary()
            summaries[name] = {"means": both["models"][name], "tests": both["tests"]["learned"]}
        return summaries


def closing_comparison(
    dataset: Dataset, settings: Settings, model: Model, held_out: Flags
) -> Closing:
    """On the held-out queries, or on the training queries if there are none."""
    pagerank, is_held_out = splits.affordable_pagerank(dataset), bool(held_out.any())
    if pagerank.hops:
        log.info(
            f"The network is vast, so this run compares with PageRank cut after "
            f"{splits.VAST_HOPS} hops. `evaluate` walks it to its end."
        )
    chosen = splits.affordable(dataset, held_out if is_held_out else ~held_out, [pagerank, model])
    models = {"pagerank": pagerank, "learned": model}
    comparison, rivals = compare(dataset, models, chosen, settings.rules()), None
    if (chosen & dataset.labelled).any():
        try:
            rivals = _simple_rivals(dataset, settings, model, ~held_out, chosen, comparison.rules)
        except InputError as error:  # as when a score overflows; that must not cost the model
            log.warning(f"The model is compared with PageRank alone. {error}")
    return Closing(settings, is_held_out, pagerank, comparison, rivals)


def _simple_rivals(
    dataset: Dataset, settings: Settings, model: Model, training: Flags, chosen: Flags, rules: Rules
) -> SimpleRivals:
    sorts = 0 if dataset.shared_features("node") else len(dataset.features("node"))  # by query
    sample = splits.labelled_sample(dataset, training, _FEATURE_PASSES + sorts)
    with progress.task("Finding the best single feature"):
        feature = best_feature(dataset, sample, rules, settings.headline)
        table = measure_feature(dataset, feature, chosen, rules)
    alone = measure(dataset, model.but(hops=(1.0,)), chosen, rules, "the model without edges")
    return SimpleRivals(feature, int(sample.sum()), table, alone)
