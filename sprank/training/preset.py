"""`--preset quality`: choose a richer walk by cross-validation, then refit it on all the queries.

It starts from a setting that suits most data, and tries one change at a time. A metric on few
queries is noisy, so a change is kept only if it gains more than the standard error of that gain.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from sprank.arrays import Flags, Floats
from sprank.graphs.dataset import Dataset
from sprank.model import Model
from sprank.ranking.comparison import open_meter
from sprank.storage.records import Record
from sprank.training.settings import Settings
from sprank.training.splits import shuffled, training_weights
from sprank.training.stage import Stage
from sprank.wording import flag

log = logging.getLogger("sprank")

CHOSEN = "loss", "transforms", "l2", "link", "stay", "learn_power", "learn_restart_prob"


class Preset(Record):
    """The candidates and how they are judged, which a recipe stores."""

    revision: Literal[1] = 1
    first: dict[str, Any] = dict.fromkeys(("stay", "learn_power", "learn_restart_prob"), True)
    first |= {"link": "exp", "loss": "listwise", "transforms": ["query", "rank"]}
    prior: float = 2
    """The first penalty is this over the number of queries: a fixed prior on the weights."""
    changes: list[dict[str, Any]] = [
        *({"transforms": ["log", "rank"]}, {"transforms": []}),
        *({"l2": 5}, {"l2": 0.2}, {"loss": "pairwise"}),
    ]
    """Settings to try in turn. Here `l2` multiplies the first penalty."""
    checks: tuple[int, ...] = (80, 40, 20, 10, 5)
    """The steps after which a fit is validated, in the order of preference."""
    folds: int = 3
    enough_queries: int = 1000
    """With this many in a fold, that one fold validates."""
    pairs_per_node: int = 200
    """Above this, a loss that visits every pair is too slow to try."""

    @model_validator(mode="after")
    def _can_be_followed(self) -> Self:
        for change in (self.first, *self.changes):
            Settings().changed(change)
        return self

    def fit(self, whole: Stage) -> Model:
        dataset = whole.dataset
        useful = training_weights(dataset, whole.settings, whole.training) * whole.pairs > 0
        first = whole.settings.but(preset=None, l2=_rounded(self.prior / useful.sum()))
        best = self._choose(replace(whole, settings=first.changed(self.first)), useful)
        model = replace(whole, settings=best.settings).run("refit", best.steps)
        always = f"--method {whole.method.name} {_flags(best.settings, CHOSEN[3:])}"
        log.info(f"The preset chose {always} {best}.")
        chosen = {name: getattr(best.settings, name) for name in CHOSEN} | {"steps": best.steps}
        key = f"validation_{whole.settings.headline}"
        validation = {key: float(best.values.mean())} if len(best.values) else {}
        return model.but(meta={"preset": "quality", **chosen, **validation})

    def _choose(self, first: Stage, useful: Flags) -> "_Candidate":
        dataset, session = first.dataset, first.session
        if first.settings.init:  # a recipe that could not be followed: refit its best weights
            return _Candidate(first.settings.but(transforms=()), self.checks[0], np.empty(0))
        if not (folds := self._folds(dataset, useful)):
            log.warning("There are too few queries to validate on, so the preset tries nothing.")
            return _Candidate(first.settings, self.checks[0], np.empty(0))
        best, session.fallback = self._try(first, folds)
        few_pairs = first.pairs.sum() <= self.pairs_per_node * dataset.sizes.sum()
        for change in self.changes:
            penalty = {"l2": _rounded(first.settings.l2 * change["l2"])} if "l2" in change else {}
            settings = best.settings.changed(change | penalty)
            if few_pairs or not settings.training_loss.kind.visits_pairs:
                candidate, model = self._try(replace(first, settings=settings), folds)
                if candidate.beats(best):
                    best, session.fallback = candidate, model
        return best

    def _folds(self, dataset: Dataset, useful: Flags) -> list[Flags]:
        """Of the training queries that have pairs; none if they are too few to tell anything."""
        places, count = np.full(len(useful), -1), useful.sum()
        places[useful] = shuffled(list(compress(dataset.queries, useful)), "validation")
        if count >= self.folds * self.enough_queries:
            return [useful & (places < self.enough_queries)]
        return [
            useful & (places % self.folds == k)
            for k in range(self.folds)
            if count >= 2 * self.folds
        ]

    def _try(self, stage: Stage, folds: list[Flags]) -> tuple["_Candidate", Model]:
        """Validate with early stopping. The model, of one fold, serves if the run is cut short."""
        fits = (self._validate(stage, fold, f"fold {k}") for k, fold in enumerate(folds, 1))
        curves, models = zip(*fits, strict=True)
        best, *earlier = (
            _Candidate(stage.settings, steps, np.concatenate(values))
            for steps, *values in zip(self.checks, *curves, strict=True)
        )
        for candidate in earlier:
            best = candidate if candidate.beats(best) else best
        metric = str(stage.settings.headline).upper()
        log.info(f"Validation {metric} is {best.values.mean():.4f} with {best}")
        return best, models[0]

    def _validate(self, whole: Stage, fold: Flags, name: str) -> tuple[list[Floats], Model]:
        stage, points = replace(whole, training=whole.training & ~fold), list[Floats]()
        model = stage.run(name, self.checks[0], points)
        rules = replace(stage.settings.rules(), metrics=(stage.settings.headline,))
        with open_meter(stage.dataset, stage.space, fold, rules) as meter:

            def measured(point: Floats) -> Floats:
                return stage.session.ask(point[None], lambda: meter(point)[fold, -1])

            stage.session.journal.begin_stage()
            return [measured(points[min(n, len(points) - 1)]) for n in self.checks], model


@dataclass(frozen=True)
class _Candidate:
    settings: Settings
    steps: int
    values: Floats
    """The metric of each validation query."""

    def beats(self, other: "_Candidate") -> bool:
        gains = self.values - other.values
        return bool(gains.mean() > gains.std(ddof=1) / math.sqrt(len(gains)))

    def __str__(self) -> str:
        return f"{_flags(self.settings, ('loss', 'l2', 'transforms'))} --steps {self.steps}"


def _flags(settings: Settings, names: Sequence[str]) -> str:
    values = {flag(name): value for name in names if (value := getattr(settings, name))}
    texts = {name: ",".join(v) if isinstance(v, tuple) else v for name, v in values.items()}
    return " ".join(name if text is True else f"{name} {text}" for name, text in texts.items())


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
