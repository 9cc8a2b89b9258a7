"""`--preset quality`: choose a richer walk on validation queries, at a cost that suits the data.

It starts from a setting that suits most data of this kind and size, and tries one change at a time.
A metric on few queries is noisy, so a change is kept only if it gains more than the standard error
of that gain, and more still where many have the chance. In the end the choice must beat PageRank.
"""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, zip_longest
from statistics import NormalDist
from typing import Literal, Self

import numpy as np

from sprank.arrays import Flags, Floats
from sprank.errors import InputError
from sprank.evaluation.comparison import open_evaluator
from sprank.messages import option
from sprank.model import Model
from sprank.model.space import Point, Space
from sprank.optim.methods.adam import Adam
from sprank.storage.records import Record
from sprank.training.session import CandidateResult
from sprank.training.settings import Settings
from sprank.training.splits import affordable_pagerank, listed, shuffled
from sprank.training.stage import Stage
from sprank.training.tuning_plans import TUNING_PLANS, Change, TuningPlan

log = logging.getLogger("sprank")

_ALWAYS_NOTED = "loss", "transforms", "l2", "link", "stay", "learn_power", "learn_restart_prob"
CHOSEN = *_ALWAYS_NOTED, "method", "pass_", "hops"
"""The settings that the user cannot give."""


class Preset(Record):
    """The candidates and how they are judged, which a recipe stores."""

    revision: Literal[1] = 1
    menus: tuple[TuningPlan, ...] = TUNING_PLANS
    """The first that fits the data is used."""
    prior: float = 2
    """The first penalty is this over the number of queries: a fixed prior on the weights."""
    checks: tuple[int, ...] = (60, 30, 15, 7)
    """The steps after which an L-BFGS fit is validated, in the order of preference."""
    adam: Adam = Adam(yardstick_samples=4, yardstick_ratio=20)
    """For the candidates that name it. Its yardstick only shows progress, so it is small."""
    enough_queries: int = 1000
    """With this many in a fold, that one fold validates."""
    pairs_per_node: int = 200
    """Above this, a loss that visits every pair is too slow to try."""
    must_beat_pagerank: bool = True
    counts_chances: bool = True
    """Whether the bar for a gain rises with the number of tries."""
    cuts_pagerank: bool = False
    """Whether on a huge network the PageRank to beat ends after a few hops. New runs set it."""
    keeps_restart_prob: bool = False
    """Whether the user gave it. The settings show that only if it is not the default."""
    screening_steps: float = 0
    """The share of a candidate's steps that screen it, from a warm start. New runs set it."""
    screening_bar: float = 0.5
    """The share of the bar that it must then pass, to be fitted from the start."""

    def kept(self, settings: Settings) -> set[str]:
        """The settings that the user gave, which no candidate changes."""
        given = settings.changes_from(Settings()).keys() - set(CHOSEN)
        return given | {"restart_prob"} if self.keeps_restart_prob else given

    def fit(self, whole: Stage) -> Model:
        with whole.dataset.caching_inputs():
            return self._fit(whole)

    def _fit(self, whole: Stage) -> Model:
        dataset, useful = whole.dataset, whole.weights * whole.pairs > 0
        sizes = dataset.limits_work, useful.sum(), dataset.work[useful].sum()
        plan = next(plan for plan in self.menus if plan.fits(*sizes))
        first = self._changed(
            whole, whole.settings.but(preset=None), {"l2": 1} | plan.first, useful
        )
        if first.init:  # a recipe that could not be followed: refit its best weights
            best = _Candidate(first.but(transforms=(), hops=None), self._checks(first)[0])
        elif folds := self._folds(whole, useful, plan):
            best = self._choose(whole, first, plan, folds, useful)
        else:
            log.warning("There are too few queries to validate on, so the preset tries nothing.")
            best, folds = _Candidate(first, self._checks(first)[0]), []
        if (
            self.must_beat_pagerank
            and not first.init
            and not self._beats_pagerank(whole, best, folds)
        ):
            whole.session.warn(
                "Nothing that the preset learned is clearly better than PageRank on the validation "
                "queries, so the model is PageRank. More labelled queries would help."
            )
            return self._pagerank(whole).but(meta={"preset": "quality", "chose": "pagerank"})
        model = (
            best.model
            if best.model and not plan.refits
            else self.refit(whole, best.settings, best.steps)
        )
        noted = dict.fromkeys((*_ALWAYS_NOTED, *plan.names))
        log.info(f"The preset chose {self._flags(whole, best, noted)}.")
        chosen = {name: getattr(best.settings, name) for name in noted} | {"steps": best.steps}
        key = f"validation_{whole.settings.headline}"
        validation = {key: float(best.values.mean())} if len(best.values) else {}
        return model.but(meta={"preset": "quality", **chosen, **validation})

    def refit(self, whole: Stage, settings: Settings, steps: int) -> Model:
        return self._stage(whole, settings).run("refit", steps)

    def _changed(self, whole: Stage, settings: Settings, change: Change, useful: Flags) -> Settings:
        kept = self.kept(whole.settings)
        change = {name: value for name, value in change.items() if name not in kept}
        if "l2" in change:
            change["l2"] = _rounded(_rounded(self.prior / useful.sum()) * change["l2"])
        return settings.changed(change)

    def _stage(self, whole: Stage, settings: Settings) -> Stage:
        method = self.adam if settings.method == self.adam.name else whole.method
        return replace(whole, settings=settings, method=method)

    def _checks(self, settings: Settings) -> tuple[int, ...]:
        """Adam's rate falls to 0, so only its end is worth a look."""
        return (self.adam.steps,) if settings.method == self.adam.name else self.checks

    def _folds(self, whole: Stage, useful: Flags, plan: TuningPlan) -> list[Flags]:
        """Of the training queries that have pairs; none if they are too few to tell anything."""
        queries, count = whole.dataset.queries, int(useful.sum())
        if whole.settings.validation_queries is not None:
            own = useful & listed(queries, whole.settings.validation_queries)
            if not 2 <= own.sum() < count:
                raise InputError(
                    f"Of the {count:,} training queries that have pairs, {own.sum():,} are "
                    "validation queries. At least two must be, and at least one must not."
                )
            return [own]
        places, parts = np.full(len(useful), -1), min(plan.parts, count)
        places[useful] = shuffled(list(compress(queries, useful)), "validation")
        if count >= parts * self.enough_queries:
            return [useful & (places < self.enough_queries)]
        folds = [useful & (places % parts == k) for k in range(min(plan.folds, parts))]
        return folds if count >= plan.least_queries else []

    def _choose(
        self, whole: Stage, first: Settings, plan: TuningPlan, folds: list[Flags], useful: Flags
    ) -> "_Candidate":
        best, names = self._try(whole, first, folds), ("l2", *plan.names)
        whole.session.tried.append(best.record(names, kept=True))
        few_pairs = whole.pairs.sum() <= self.pairs_per_node * whole.dataset.sizes.sum()
        bar = self._bar(len(plan.changes))
        for change in plan.changes:
            whole.session.fallback = best.model
            settings = self._changed(whole, best.settings, change, useful)
            if few_pairs or not settings.training_loss.kind.visits_pairs:
                candidate = self._screen(whole, settings, folds, best)
                if not candidate or candidate.beats(best.values, self.screening_bar * bar):
                    candidate = self._try(whole, settings, folds)
                    best = candidate if candidate.beats(best.values, bar) else best
                whole.session.tried.append(candidate.record(names, kept=best is candidate))
        whole.session.fallback = best.model
        return best

    def _bar(self, tries: int) -> float:
        """In standard errors: any of the tries passes it by luck as rarely as one try passes 1."""
        normal = NormalDist()
        return -normal.inv_cdf(normal.cdf(-1) / tries) if self.counts_chances and tries > 1 else 1

    def _screen(
        self, whole: Stage, settings: Settings, folds: list[Flags], best: "_Candidate"
    ) -> "_Candidate | None":
        """Take the last few of `best`'s steps again on each fold, with these settings.

        None where `best` stops so early that this would be a fit from the start.
        """
        back, steps = (
            math.ceil(self.screening_steps * self._checks(own)[0])
            for own in (best.settings, settings)
        )
        if not 0 < back < best.steps:
            return None
        short = self.but(checks=(steps,), adam=self.adam.but(steps=steps))
        return short._try(whole, settings, folds, [fit.at(best.steps - back) for fit in best.fits])

    def _try(
        self, whole: Stage, settings: Settings, folds: list[Flags], starts: Sequence[Point] = ()
    ) -> "_Candidate":
        """Validate with early stopping."""
        stage, checks = self._stage(whole, settings), self._checks(settings)
        fits = [
            _Fit.of(replace(stage, warm_start=start), fold, f"fold {k}", checks)
            for k, (fold, start) in enumerate(zip_longest(folds, starts), 1)
        ]
        best, *earlier = (
            _Candidate(settings, steps, np.concatenate([fit.values[k] for fit in fits]), fits)
            for k, steps in enumerate(checks)
        )
        for candidate in earlier:
            best = candidate if candidate.beats(best.values, self._bar(len(earlier))) else best
        tried = self._flags(whole, best, ("loss", "l2", "transforms", "hops"))
        found = f"Validation {str(settings.headline).upper()} is {best.values.mean():.4f}"
        log.info(f"{found} with {tried}{', from the best weights so far' if starts else ''}")
        return best

    def _pagerank(self, whole: Stage) -> Model:
        return affordable_pagerank(whole.dataset) if self.cuts_pagerank else Model()

    def _beats_pagerank(self, whole: Stage, best: "_Candidate", folds: list[Flags]) -> bool:
        if not folds:
            return False
        space = Space(self._pagerank(whole))
        found = np.concatenate([_measured(whole, space, fold, [space.start])[0] for fold in folds])
        beaten = best.beats(found)
        whole.session.tried.append(_Candidate(whole.settings, 0, found).record(None, not beaten))
        return beaten

    def _flags(self, whole: Stage, candidate: "_Candidate", names: Iterable[str]) -> str:
        settings = candidate.settings.but(method=self._stage(whole, candidate.settings).method.name)
        values = {name: getattr(settings, name) for name in ("method", *names)}
        given = (option(name, value) for name, value in values.items() if value)
        return " ".join([*given, option("steps", candidate.steps)])


@dataclass(frozen=True)
class _Candidate:
    settings: Settings
    steps: int
    values: Floats = field(default_factory=lambda: np.empty(0))
    """The metric of each validation query."""
    fits: Sequence["_Fit"] = ()
    """By fold."""

    @property
    def model(self) -> Model | None:
        return self.fits[0].model if self.fits else None

    def beats(self, values: Floats, standard_errors: float = 1) -> bool:
        gains = self.values - values
        return bool(gains.mean() > standard_errors * gains.std(ddof=1) / math.sqrt(len(gains)))

    def record(self, names: Iterable[str] | None, kept: bool) -> CandidateResult:
        own = None if names is None else {name: getattr(self.settings, name) for name in names}
        score, queries = float(self.values.mean()), len(self.values)
        return CandidateResult(
            settings=own, steps=self.steps, score=score, queries=queries, kept=kept
        )


@dataclass(frozen=True)
class _Fit:
    """On the training queries outside one fold."""

    model: Model
    space: Space
    points: list[Floats]
    """By step."""
    values: list[Floats]
    """By check, the metric of each of the fold's queries."""

    @classmethod
    def of(cls, whole: Stage, fold: Flags, name: str, checks: Sequence[int]) -> Self:
        stage, points = replace(whole, training=whole.training & ~fold), list[Floats]()
        model = stage.run(name, checks[0], points)
        checked = [points[min(steps, len(points) - 1)] for steps in checks]
        return cls(model, stage.space, points, _measured(stage, stage.space, fold, checked))

    def at(self, step: int) -> Point:
        return self.space.named(self.points[min(step, len(self.points) - 1)])


def _measured(stage: Stage, space: Space, fold: Flags, points: list[Floats]) -> list[Floats]:
    rules = replace(stage.settings.rules(), metrics=(stage.settings.headline,))
    with open_evaluator(stage.dataset, space, fold, rules) as evaluate:

        def measured(point: Floats) -> Floats:
            return stage.session.ask(point[None], lambda: evaluate(point)[fold, -1])

        stage.session.replay_log.begin_stage()
        return [measured(point) for point in points]


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
