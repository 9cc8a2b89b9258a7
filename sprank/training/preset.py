"""`--preset quality`: choose a richer walk by cross-validation, then refit it on all the queries.

It starts from a setting that suits most data, and tries one change at a time. NDCG on few queries
is noisy, so a change is kept only if it gains more than the standard error of that gain.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sprank.data.arrays import Flags
from sprank.dataset import Dataset
from sprank.evaluation.comparison import Rules, open_meter
from sprank.model import Model
from sprank.optim.search import Halt, Step
from sprank.settings import Settings
from sprank.splits import shuffled, training_weights
from sprank.training.fitting import optimise
from sprank.training.session import Session
from sprank.training.start import starting_space
from sprank.walk.layout import Floats

log = logging.getLogger("sprank")

_CHECKS = (80, 40, 20, 10, 5)
"""The steps after which a fit is validated, in the order of preference."""
_FOLDS = 3
_ENOUGH_QUERIES = 1000
"""With this many in a fold, that one fold validates."""
_PAIRS_PER_NODE = 200
"""Above this the pairwise loss, which visits every pair, is too slow to try."""
_ALWAYS = "--method lbfgs --link exp --stay --learn-power --learn-restart-prob"
_CHOSEN = "loss", "transforms", "l2", "link", "stay", "learn_power", "learn_restart_prob"


@dataclass(frozen=True)
class _Trial:
    settings: Settings
    steps: int
    ndcg: Floats
    """NDCG@10 of each validation query."""

    def beats(self, other: "_Trial") -> bool:
        gains = self.ndcg - other.ndcg
        return bool(gains.mean() > gains.std(ddof=1) / math.sqrt(len(gains)))


def fit_quality(dataset: Dataset, settings: Settings, training: Flags, session: Session) -> Model:
    useful = training_weights(dataset, settings, training) * dataset.pairs > 0
    chooser = _Chooser(dataset, training, _validation_folds(dataset, useful), session)
    best = chooser.choose(_first_choice(settings, int(useful.sum())))
    model = refit(dataset, best.settings, best.steps, training, session)
    chosen = {name: getattr(best.settings, name) for name in _CHOSEN} | {"steps": best.steps}
    log.info(f"The preset chose {_ALWAYS} {_flags(best.settings)} --steps {best.steps}.")
    validation = {"validation_ndcg@10": float(best.ndcg.mean())} if len(best.ndcg) else {}
    return model.but(meta={"preset": "quality", **chosen, **validation})


def chosen_by(model: Model, settings: Settings) -> tuple[Settings, int]:
    """The settings and the steps that the preset noted in its model."""
    chosen = {name: model.meta[name] for name in _CHOSEN}
    return settings.but(preset=None, method="lbfgs", **chosen), model.meta["steps"]


def refit(
    dataset: Dataset, settings: Settings, steps: int, training: Flags, session: Session
) -> Model:
    def halt_when_done(step: Step) -> None:
        if step.number >= steps:
            raise Halt

    space = starting_space(dataset, settings, training)
    return optimise(dataset, settings, space, training, session, "refit", halt_when_done)


def _first_choice(settings: Settings, queries: int) -> Settings:
    """The penalty acts as a fixed prior on the weights, so it falls as the queries grow."""
    return settings.but(
        preset=None,
        method="lbfgs",
        link="exp",
        stay=True,
        learn_power=True,
        learn_restart_prob=True,
        loss="listwise",
        transforms=("query", "rank"),
        l2=_rounded(2 / queries),
    )


def _changes(dataset: Dataset, first: Settings) -> Iterator[dict[str, Any]]:
    yield {"transforms": ("log", "rank")}
    yield {"transforms": ()}
    yield {"l2": _rounded(first.l2 * 5)}
    yield {"l2": _rounded(first.l2 / 5)}
    if dataset.pairs.sum() <= _PAIRS_PER_NODE * dataset.catalog.rows["nodes"].sum():
        yield {"loss": "pairwise"}


def _validation_folds(dataset: Dataset, useful: Flags) -> list[Flags]:
    """Folds of the training queries that have pairs; none if they are too few to tell anything."""
    places = np.full(len(useful), -1)
    places[useful] = shuffled([dataset.queries[q] for q in np.flatnonzero(useful)], "validation")
    if useful.sum() >= _FOLDS * _ENOUGH_QUERIES:
        return [useful & (places < _ENOUGH_QUERIES)]
    return [useful & (places % _FOLDS == k) for k in range(_FOLDS) if useful.sum() >= 2 * _FOLDS]


@dataclass(frozen=True)
class _Chooser:
    dataset: Dataset
    training: Flags
    folds: list[Flags]
    session: Session

    def choose(self, first: Settings) -> _Trial:
        if not self.folds:
            log.warning("There are too few queries to validate on, so the preset tries nothing.")
            return _Trial(first, _CHECKS[0], np.empty(0))
        best, self.session.fallback = self._try(first)
        for change in _changes(self.dataset, first):
            trial, model = self._try(best.settings.but(**change))
            if trial.beats(best):
                best, self.session.fallback = trial, model
        return best

    def _try(self, settings: Settings) -> tuple[_Trial, Model]:
        """Validate with early stopping. The model, of one fold, serves if the run is cut short."""
        curves, models = zip(*(self._fit(settings, k) for k in range(len(self.folds))), strict=True)
        best, *earlier = (
            _Trial(settings, n, np.concatenate([c[n] for c in curves])) for n in _CHECKS
        )
        for trial in earlier:
            best = trial if trial.beats(best) else best
        tried = f"{_flags(settings)} --steps {best.steps}"
        log.info(f"Validation NDCG@10 is {best.ndcg.mean():.4f} with {tried}")
        return best, models[0]

    def _fit(self, settings: Settings, fold: int) -> tuple[dict[int, Floats], Model]:
        dataset, validation = self.dataset, self.folds[fold]
        training, points = self.training & ~validation, []

        def keep(step: Step) -> None:
            points.append(step.point)
            if step.number >= _CHECKS[0]:
                raise Halt

        space = starting_space(dataset, settings, training)
        stage = f"fold {fold + 1}"
        model = optimise(dataset, settings, space, training, self.session, stage, keep)
        with open_meter(dataset, space, validation, Rules()) as meter:

            def ndcg(point: Floats) -> Floats:
                return self.session.ask(point[None], lambda: meter(point)[validation, -1])

            return {n: ndcg(points[min(n, len(points) - 1)]) for n in _CHECKS}, model


def _flags(settings: Settings) -> str:
    transforms = f" --transforms {','.join(settings.transforms)}" if settings.transforms else ""
    return f"--loss {settings.loss} --l2 {settings.l2:g}{transforms}"


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
