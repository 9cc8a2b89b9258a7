"""Is the walk worth it, and what matters? What a report needs the data for: findings.json."""

import json
import logging
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sprank.arrays import Flags, Floats
from sprank.errors import InputError
from sprank.graphs.dataset import Dataset
from sprank.model import Model
from sprank.ranking.comparison import Comparison, Meter, Rules
from sprank.ranking.engines import open_engines
from sprank.ranking.importance import falls_by_query, features_of
from sprank.ranking.losses import HINGE_LOSS, LOSSES, Loss, LossName
from sprank.ranking.metrics import paired_test
from sprank.ranking.pool import pool_size
from sprank.ranking.rivals import JudgedRows, best_feature
from sprank.ranking.space import Space
from sprank.storage.records import Record, Versioned
from sprank.training.session import Session, Tried
from sprank.training.settings import Settings
from sprank.training.splits import sample

log = logging.getLogger("sprank")

_WORK, _NETWORK_WORK = 5e6, 4e8
"""The nodes and edges that the passes over one sample may touch. A network's walk touches few."""
_LEAST_QUERIES, _RIVALS_PASSES = 30, 3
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
    pool: int | None
    """On a network, the feature reorders the seeds and so many of PageRank's best."""


class TrainedLoss(Record):
    queries: int
    pagerank: Contrast


class Importances(Record):
    queries: int
    falls: dict[str, PairedTest]
    """By feature, the largest first."""


class Findings(Versioned):
    """All but the loss go by the run's headline metric."""

    steps: int
    candidates: tuple[Tried, ...] = ()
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


def find(
    dataset: Dataset,
    settings: Settings,
    session: Session,
    model: Model,
    training: Flags,
    comparison: Comparison,
) -> Findings:
    """On samples of the comparison's queries, which depend on the data's sizes and ids alone."""
    found = Findings(steps=session.step, candidates=tuple(session.tried))
    compared = dataset.among(comparison.queries)
    if not (compared & dataset.labelled).any():
        return found
    rules = replace(comparison.rules, metrics=(settings.headline,))
    study = _Study(dataset, settings.but(unjudged=rules.unjudged), model, rules, compared)
    try:
        rivals = study.rivals(training, comparison)
        return found.but(rivals=rivals, importances=study.importances(), loss=study.loss())
    except InputError as error:  # as when a score overflows; that must not cost the model
        log.warning(f"The report will lack the rivals and the importances. {error}")
        return found


@dataclass(frozen=True)
class _Study:
    dataset: Dataset
    settings: Settings
    model: Model
    rules: Rules
    compared: Flags

    def rivals(self, training: Flags, comparison: Comparison) -> Rivals:
        dataset, metric = self.dataset, self.settings.headline
        chosen = self._sample(self.compared, _RIVALS_PASSES)
        at = comparison.rules.columns.index(str(metric))
        pagerank, learned = (
            comparison.tables[name][chosen[self.compared], at] for name in ("pagerank", "learned")
        )
        sorts = 0 if dataset.is_network else len(dataset.features("node"))
        trained = self._sample(training, _RIVALS_PASSES + sorts)
        rows = JudgedRows.of(dataset, self.rules, trained | chosen)
        scores, feature = best_feature(rows, trained[rows.chosen], metric)
        alone = self._measured(self.model.but(hops=(1.0,)), chosen)[:, 1]
        return Rivals(
            queries=chosen.sum(),
            pagerank=Contrast.of(pagerank, learned),
            without_edges=Contrast.of(alone, learned),
            feature=Contrast.of(rows.metrics(scores)[chosen[rows.chosen], 1], learned),
            feature_name=feature,
            feature_chosen_on=trained.sum(),
            pool=pool_size(self.rules) if dataset.is_network else None,
        )

    def importances(self) -> Importances | None:
        if not (used := sum(map(bool, features_of(self.dataset, self.model).values()))):
            return None
        chosen = self._sample(self.compared, 1 + used)
        falls = falls_by_query(self.dataset, self.model, chosen, self.rules)
        ordered = sorted(falls.items(), key=lambda item: -item[1].mean())
        tests: dict[str, Any] = {name: paired_test(fall, 0 * fall) for name, fall in ordered}
        return Importances(queries=chosen.sum(), falls=tests)

    def loss(self) -> TrainedLoss | None:
        if (name := trained_loss(self.settings, self.model)) in (None, "hinge"):
            return None
        loss = self.settings.but(loss=name).training_loss
        chosen = self._sample(self.compared, _LOSS_PASSES)
        models = self.rules.pagerank, self.model
        both = np.array([self._measured(model, chosen, loss)[:, 0] for model in models])
        if not np.isfinite(both).all():
            return None
        return TrainedLoss(queries=chosen.sum(), pagerank=Contrast.of(*both))

    def _measured(self, model: Model, chosen: Flags, loss: Loss = HINGE_LOSS) -> Floats:
        """[chosen query, (loss, metric)]."""
        space = Space(model, tolerance=self.rules.tolerance)
        with open_engines(self.dataset, space, loss, chosen) as engines:
            return Meter(engines, chosen, self.dataset.labelled, self.rules)(space.start)[chosen]

    def _sample(self, queries: Flags, passes: int) -> Flags:
        """Of those that have labels."""
        dataset, queries = self.dataset, queries & self.dataset.labelled
        budget = _NETWORK_WORK if dataset.is_network else _WORK
        most = int(budget / passes / dataset.work[queries].mean())
        return sample(dataset, queries, max(most, _LEAST_QUERIES))
