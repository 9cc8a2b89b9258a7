"""Is the walk worth it, and what matters? What a report needs the data for: findings.json."""

import json
import logging
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sprank import progress
from sprank.arrays import Flags, Floats
from sprank.datasets.dataset import Dataset
from sprank.engines import open_engines
from sprank.engines.losses import LOSSES, Loss
from sprank.errors import InputError
from sprank.evaluation.comparison import Meter, Rules
from sprank.evaluation.importance import falls_by_query, features_of
from sprank.evaluation.metrics import paired_test
from sprank.losses import LossName
from sprank.model import Model
from sprank.model.space import Space
from sprank.run_folder.closing import Closing, SimpleRivals
from sprank.storage.records import Record, Versioned
from sprank.training.session import Session, Tried
from sprank.training.settings import Settings
from sprank.training.splits import labelled_sample

log = logging.getLogger("sprank")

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

    @classmethod
    def of(cls, closing: Closing, simple: SimpleRivals) -> Self:
        tables = closing.comparison.tables
        learned = closing.headline(tables["learned"])
        return cls(
            queries=len(learned),
            pagerank=Contrast.of(closing.headline(tables["pagerank"]), learned),
            without_edges=Contrast.of(closing.headline(simple.without_edges_table), learned),
            feature=Contrast.of(closing.headline(simple.feature_table), learned),
            feature_name=str(simple.feature),
            feature_chosen_on=simple.feature_chosen_on,
        )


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


def find(dataset: Dataset, session: Session, model: Model, closing: Closing) -> Findings:
    """On samples of the comparison's queries, which depend on the data's sizes and ids alone."""
    found = Findings(steps=session.step, candidates=tuple(session.tried))
    if not closing.rivals:
        return found
    found = found.but(rivals=Rivals.of(closing, closing.rivals))
    comparison, settings = closing.comparison, closing.settings
    rules = replace(comparison.rules, metrics=(settings.headline,))
    settings, compared = settings.but(unjudged=rules.unjudged), dataset.among(comparison.queries)
    study = _Study(dataset, settings, model, closing.pagerank, rules, compared)
    try:
        with progress.task("Measuring what each feature is worth"):
            return found.but(importances=study.importances(), loss=study.loss())
    except InputError as error:  # as when a score overflows; that must not cost the model
        log.warning(f"The report will lack the importances. {error}")
        return found


@dataclass(frozen=True)
class _Study:
    dataset: Dataset
    settings: Settings
    model: Model
    pagerank: Model
    rules: Rules
    compared: Flags

    def importances(self) -> Importances | None:
        if not (used := sum(map(bool, features_of(self.dataset, self.model).values()))):
            return None
        chosen = labelled_sample(self.dataset, self.compared, 1 + used)
        falls = falls_by_query(self.dataset, self.model, chosen, self.rules)
        ordered = sorted(falls.items(), key=lambda item: -item[1].mean())
        tests: dict[str, Any] = {name: paired_test(fall, 0 * fall) for name, fall in ordered}
        return Importances(queries=chosen.sum(), falls=tests)

    def loss(self) -> TrainedLoss | None:
        if (name := trained_loss(self.settings, self.model)) in (None, "hinge"):
            return None
        loss = self.settings.but(loss=name).training_loss
        chosen = labelled_sample(self.dataset, self.compared, _LOSS_PASSES)
        models = self.pagerank, self.model
        both = np.array([self._losses(model, chosen, loss) for model in models])
        if not np.isfinite(both).all():
            return None
        return TrainedLoss(queries=chosen.sum(), pagerank=Contrast.of(*both))

    def _losses(self, model: Model, chosen: Flags, loss: Loss) -> Floats:
        space = Space(model, tolerance=self.rules.tolerance)
        with open_engines(self.dataset, space, loss, chosen) as engines:
            return Meter(engines, chosen, self.dataset.labelled, self.rules)(space.start)[chosen, 0]
