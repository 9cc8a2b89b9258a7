"""The end of a run: the model against PageRank and simpler rivals, and what each feature adds."""

import json
import logging
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from sprank import progress
from sprank.arrays import Flags, Floats
from sprank.datasets.dataset import Dataset
from sprank.errors import InputError, SprankError
from sprank.evaluation.comparison import (
    Comparison,
    Measured,
    Rules,
    comparison_of,
    measure_with_top,
    open_evaluator,
)
from sprank.evaluation.importance import drops_by_query, features_of
from sprank.evaluation.metrics import paired_test
from sprank.evaluation.recommenders import Shop
from sprank.evaluation.rivals import best_feature, measure_feature
from sprank.losses import LOSSES, LossName
from sprank.model import Model
from sprank.model.space import Space
from sprank.storage.records import Record, Versioned
from sprank.training import splits
from sprank.training.session import CandidateResult, Session
from sprank.training.settings import Settings

log = logging.getLogger("sprank")

_FEATURE_PASSES = 3
_LOSS_PASSES = 12
"""It takes only two, but decides nothing, and so gets a small sample."""


class PairedTest(Record):
    difference: float
    interval: float | None
    """Half the width of the 95% interval. A single query has none, and no `p`."""
    p: float | None


class Contrast(Record):
    """Two means over the same queries. The test is of the learned model less the other."""

    other: float
    learned: float
    test: PairedTest

    @classmethod
    def of(cls, other: Floats, learned: Floats) -> Self:
        test = PairedTest.model_validate(paired_test(learned, other))
        return cls(other=other.mean(), learned=learned.mean(), test=test)


class Rivals(Record):
    queries: int
    pagerank: Contrast
    without_edges: Contrast
    feature: Contrast
    feature_name: str
    """With a minus before it if its lowest value ranks first."""
    feature_chosen_on: int
    pool: int | None = None
    """An earlier release let a network's feature rank only seeds and PageRank's best so many."""


class TrainedLoss(Record):
    queries: int
    pagerank: Contrast


class Importances(Record):
    queries: int
    falls: dict[str, PairedTest]
    """By feature, the largest first."""


class Findings(Versioned):
    """findings.json. All but the loss go by the run's headline metric."""

    steps: int
    candidates: tuple[CandidateResult, ...] = ()
    rivals: Rivals | None = None
    importances: Importances | None = None
    loss: TrainedLoss | None = None
    """None for the hinge, which metrics.json has."""

    def to_json(self) -> bytes:
        return json.dumps(self.model_dump(), indent=2, ensure_ascii=False).encode() + b"\n"


def trained_loss(settings: Settings, model: Model) -> LossName | None:
    """None where the preset has not settled on a model of its own."""
    meta = model.meta if isinstance(model.meta, dict) else {}
    name = meta.get("loss") if settings.preset else settings.loss
    return next((loss for loss in LOSSES if loss == name), None)


class _SimpleRivals(NamedTuple):
    feature: Measured
    without_edges: Measured
    feature_name: str
    feature_chosen_on: int


@dataclass(frozen=True)
class FinalEvaluation:
    """On the held-out queries, or on the training queries if there are none."""

    dataset: Dataset
    settings: Settings
    model: Model
    held_out: Flags

    def metrics(self, steps: int) -> dict[str, Any]:
        """The content of metrics.json."""
        head = {"format": 1, "held_out": bool(self.held_out.any()), "steps": steps}
        metrics: dict[str, Any] = head | self._comparison.summary()
        if self._rivals:
            shown = self._shown_rivals(self._rivals)
            if shop := self._shop:
                more, metrics["rp3beta"] = self._shop_rivals(shop)
                shown |= more
                metrics["coverage"] = shop.coverage(self._models | shown, self._chosen)
            metrics["rivals"] = {name: self._summary(own.table) for name, own in shown.items()}
        if self._pagerank.hops:
            metrics["pagerank_hops"] = splits.CUT_HOPS
        if self.settings.metric:
            metrics["metric"] = self.settings.metric
        return metrics

    def by_query(self) -> pa.Table:
        """The content of metrics.parquet."""
        columns = {
            f"{name} {metric}": pa.array(column, mask=np.isnan(column))
            for name, table in self._comparison.tables.items()
            for metric, column in zip(self._rules.columns, table.T, strict=True)
        }
        return pa.table({"query": self._comparison.queries, **columns})

    def analysis(self, session: Session) -> Findings:
        """The content of findings.json. Its samples depend on the data's sizes and ids alone."""
        found = Findings(steps=session.step, candidates=tuple(session.tried))
        if not (simple := self._rivals):
            return found
        learned = self._headline(self._comparison.tables["learned"])
        rivals = Rivals(
            queries=len(learned),
            pagerank=Contrast.of(self._headline(self._comparison.tables["pagerank"]), learned),
            without_edges=Contrast.of(self._headline(simple.without_edges.table), learned),
            feature=Contrast.of(self._headline(simple.feature.table), learned),
            feature_name=simple.feature_name,
            feature_chosen_on=simple.feature_chosen_on,
        )
        try:
            with progress.task("Measuring what each feature is worth"):
                return found.but(rivals=rivals, importances=self._importances(), loss=self._loss())
        except InputError as error:  # as when a score overflows; that must not cost the model
            log.warning(f"The report will lack the importances. {error}")
            return found.but(rivals=rivals)

    @cached_property
    def _pagerank(self) -> Model:
        if (pagerank := splits.affordable_pagerank(self.dataset)).hops:
            log.info(
                f"The network is vast, so this run compares with PageRank cut after "
                f"{splits.CUT_HOPS} hops. `evaluate` walks it to its end."
            )
        return pagerank

    @cached_property
    def _chosen(self) -> Flags:
        queries = self.held_out if self.held_out.any() else ~self.held_out
        return splits.affordable(self.dataset, queries, [self._pagerank, self.model])

    @cached_property
    def _rules(self) -> Rules:
        return self.settings.rules().on(self.dataset)

    @cached_property
    def _shop(self) -> Shop | None:
        try:
            return Shop.of(self.dataset, self._rules, self.settings.headline)
        except SprankError as error:  # as when the files have changed; that must not cost the model
            log.warning(f"The model is not compared with popularity and RP3beta. {error}")
            return None

    @cached_property
    def _models(self) -> dict[str, Measured]:
        models = {"pagerank": self._pagerank, "learned": self.model}
        return {name: self._measure(model, name) for name, model in models.items()}

    @cached_property
    def _comparison(self) -> Comparison:
        tables = {name: own.table for name, own in self._models.items()}
        return comparison_of(self.dataset, tables, self._chosen, self._rules)

    @cached_property
    def _rivals(self) -> _SimpleRivals | None:
        dataset, rules = self.dataset, self._rules
        if not (self._chosen & dataset.labelled).any():
            return None
        sorts = 0 if dataset.shared_features("node") else len(dataset.dense_features("node"))
        try:
            sample = splits.labelled_sample(dataset, ~self.held_out, _FEATURE_PASSES + sorts)
            with progress.task("Finding the best single feature"):
                feature = best_feature(dataset, sample, rules, self.settings.headline)
                if self._shop:
                    found = self._shop.feature(feature, self._chosen)
                else:
                    found = Measured.without_top(
                        measure_feature(dataset, feature, self._chosen, rules)
                    )
            kinds = {kind: own.but(hops=()) for kind, own in self.model.kinds.items()}
            no_steps = self.model.but(hops=(1.0,), kinds=kinds)
            alone = self._measure(no_steps, "the model without edges")
        except InputError as error:  # as when a score overflows; that must not cost the model
            log.warning(f"The model is compared with PageRank alone. {error}")
            return None
        return _SimpleRivals(found, alone, str(feature), int(sample.sum()))

    def _shop_rivals(self, shop: Shop) -> tuple[dict[str, Measured], dict[str, float]]:
        """With RP3beta's settings, and the number of queries that chose them."""
        training = ~self.held_out & self.dataset.labelled
        sample = splits.sample(self.dataset, training, shop.sample_size)
        with progress.task("Measuring popularity and RP3beta"):
            walk, found = shop.best_rp3beta(sample), {shop.popular_name: shop.popular(self._chosen)}
            found["rp3beta"] = shop.rp3beta(walk, self._chosen)
        return found, walk._asdict() | {"chosen_on": int(sample.sum())}

    def _measure(self, model: Model, name: str) -> Measured:
        rules = self._shop.rules if self._shop else self._rules
        return measure_with_top(self.dataset, model, self._chosen, rules, name)

    def _headline(self, table: Floats) -> Floats:
        """The run's metric, for each compared query that has labels."""
        values = table[:, self._rules.columns.index(str(self.settings.headline))]
        return values[~np.isnan(values)]

    def _shown_rivals(self, rivals: _SimpleRivals) -> dict[str, Measured]:
        """The best feature, and the model without edges if that is stronger still."""
        feature, alone = rivals.feature, rivals.without_edges
        shown = {f"feature {rivals.feature_name}": feature}
        if self._headline(alone.table).mean() > self._headline(feature.table).mean():
            shown["without edges"] = alone
        return shown

    def _summary(self, rival: Floats) -> dict[str, Any]:
        tables = {"rival": rival, "learned": self._comparison.tables["learned"]}
        both = replace(self._comparison, tables=tables).summary()
        return {"means": both["models"]["rival"], "tests": both["tests"]["learned"]}

    def _importances(self) -> Importances | None:
        if not (used := sum(map(bool, features_of(self.dataset, self.model).values()))):
            return None
        chosen = splits.labelled_sample(self.dataset, self._chosen, 1 + used)
        rules = replace(self._rules, metrics=(self.settings.headline,))
        drops = drops_by_query(self.dataset, self.model, chosen, rules)
        ordered = sorted(drops.items(), key=lambda item: -item[1].mean())
        tests: dict[str, Any] = {name: paired_test(drop, 0 * drop) for name, drop in ordered}
        return Importances(queries=chosen.sum(), falls=tests)

    def _loss(self) -> TrainedLoss | None:
        if (name := trained_loss(self.settings, self.model)) in (None, "hinge"):
            return None
        rules = replace(self._rules, metrics=(self.settings.headline,))
        loss = self.settings.but(loss=name, unjudged=rules.unjudged).training_loss
        chosen, both = splits.labelled_sample(self.dataset, self._chosen, _LOSS_PASSES), []
        for model in self._pagerank, self.model:
            space = Space(model, tolerance=rules.tolerance)
            with open_evaluator(self.dataset, space, chosen, rules, loss) as evaluate:
                both.append(evaluate(space.start)[chosen, 0])
        if not np.isfinite(both).all():
            return None
        return TrainedLoss(queries=chosen.sum(), pagerank=Contrast.of(*both))
