"""`--preset quality`: choose a richer walk on validation queries, at a cost that suits the data.

It starts from a setting that suits most data of this kind and size, and tries one change at a time.
Validation is noisy, so a change is kept only if it gains more than the standard error of that gain.
In the end the choice must beat a simple model, or the init model, and then PageRank.
"""

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress, zip_longest
from statistics import NormalDist
from typing import Any

import numpy as np

from sprank.arrays import Flags
from sprank.errors import InputError
from sprank.messages import option
from sprank.model import Model
from sprank.model.blocks import SIDES
from sprank.model.space import LEARNED_PROBS, Point, Space
from sprank.optim.methods.adam import Adam
from sprank.training.preset import ALWAYS_NOTED, Preset
from sprank.training.settings import Settings
from sprank.training.simple_model import simple_stage, with_walk_of
from sprank.training.splits import affordable_pagerank, listed, shuffled
from sprank.training.stage import Stage
from sprank.training.tuning_plans import Change, TuningPlan
from sprank.training.validation import Candidate, FoldFit, Validator

log = logging.getLogger("sprank")

_MORE_LABELS = "More labelled queries would help."
_NO_GAIN = "Nothing that the preset learned is clearly better than {} on the validation queries"
_TOO_FEW = "There are too few queries to validate on"
_SLIGHT_FLOOR = 1e-30
"""It answers a query without seeds, and leaves the order of what a walk reaches."""


def tune(preset: Preset, whole: Stage, is_salvaged: bool = False) -> Model:
    """A salvaged recipe's init model is its best weights so far, which are only refitted."""
    with whole.dataset.caching_inputs():
        tuning = Tuning(preset, whole)
        return tuning.refit_salvaged() if is_salvaged else tuning.run()


class Tuning:
    def __init__(self, preset: Preset, whole: Stage) -> None:
        self._preset, self._whole, self._session = preset, whole, whole.session
        self._useful = whole.weights * whole.pairs > 0
        self._init, self._is_current = whole.settings.init, preset.revision > 1
        self._validate = Validator(whole, with_losses=self._is_current)
        self._simple_fits: dict[tuple[bytes, int | None], FoldFit] = {}

    def run(self) -> Model:
        if self._init:
            self._session.fallback = self._untrained
        if not self._folds:
            return self._without_validation()
        best = self._choose()
        if self._init:
            return self._trained(best) if self._beats_init(best) else self._give_up(_NO_GAIN)
        is_simple = self._is_current and not self._beats_simple(best)
        if self._is_current:
            self._tell(self._simple, "only the best single feature")
            self._session.tried.append(self._simple.record(["features"], kept=is_simple))
        best = self._simple if is_simple else best
        if self._preset.must_beat_pagerank and not self._beats_pagerank(best):
            return self._give_up(_NO_GAIN)
        return self._trained_simple() if is_simple else self._trained(best)

    def refit(self, settings: Settings, steps: int, is_simple: bool = False) -> Model:
        if is_simple:
            return self._simple_fit(settings, self._whole.training).model
        return self._stage(settings, self._whole.training).run("refit", steps)

    def refit_salvaged(self) -> Model:
        settings = self._changed(self._first, self._plan.changes[-1])
        return self._trained(Candidate(settings, self._checks(settings)[0]))

    def _without_validation(self) -> Model:
        if self._init or self._preset.must_beat_pagerank:
            self.refit(self._first, 0)  # a run's history has at least its start
            return self._give_up(_TOO_FEW)
        log.warning(f"{_TOO_FEW}, so the preset tries nothing.")
        return self._trained(Candidate(self._first, self._checks(self._first)[0]))

    @cached_property
    def _plan(self) -> TuningPlan:
        dataset, useful = self._whole.dataset, self._useful
        sizes = dataset.limits_work, useful.sum(), dataset.work[useful].sum()
        has_kinds = dataset.kinds.filter(useful).null_count < useful.sum()
        plan = next(plan for plan in self._preset.menus if plan.fits(*sizes, has_kinds))
        return _from_init(plan, self._init, self._preset.init_penalties) if self._init else plan

    @property
    def _adam(self) -> Adam:
        return self._preset.adam.but(steps=self._plan.adam_steps or self._preset.adam.steps)

    @cached_property
    def _first(self) -> Settings:
        return self._changed(self._whole.settings.but(preset=None), {"l2": 1} | self._plan.first)

    @cached_property
    def _folds(self) -> list[Flags]:
        """Of the training queries that have pairs; none if they are too few to tell anything."""
        queries, useful, plan = self._whole.dataset.queries, self._useful, self._plan
        count, enough = int(useful.sum()), self._preset.enough_queries
        if (given := self._whole.settings.validation_queries) is not None:
            own = useful & listed(queries, given)
            if not 2 <= own.sum() < count:
                raise InputError(
                    f"Of the {count:,} training queries that have pairs, {own.sum():,} are "
                    "validation queries. At least two must be, and at least one must not."
                )
            return [own]
        places, parts = np.full(len(useful), -1), min(plan.parts, count)
        places[useful] = shuffled(list(compress(queries, useful)), "validation")
        if count >= parts * enough:
            return [useful & (places < enough)]
        folds = [useful & (places % parts == k) for k in range(min(plan.folds, parts))]
        return folds if count >= plan.least_queries else []

    def _changed(self, settings: Settings, change: Change) -> Settings:
        kept = self._preset.kept(self._whole.settings)
        change = {name: value for name, value in change.items() if name not in kept}
        if "l2" in change:
            first = _rounded(self._preset.prior / self._useful.sum())
            change["l2"] = _rounded(first * change["l2"])
        return settings.changed(change)

    def _checks(self, settings: Settings) -> tuple[int, ...]:
        """Adam's rate falls to 0, so only its end is worth a look."""
        if settings.method == self._preset.adam.name:
            return (self._adam.steps,)
        return (self._preset.few_label_steps,) if self._plan.few_labels else self._preset.checks

    def _stage(self, settings: Settings, training: Flags) -> Stage:
        stage = replace(self._whole, settings=settings, training=training, prunes=self._is_current)
        if settings.method == self._preset.adam.name:
            stage = replace(stage, method=self._adam)
        if self._plan.few_labels and not self._init:
            simple = self._simple_fit(settings, training).model
            stage = replace(stage, edit_start=partial(with_walk_of, simple))
        if self._plan.kinds and not self._init:
            stage = replace(
                stage, edit_start=partial(_not_steered_by, stage.dataset.look_ups("node"))
            )
        return stage

    def _simple_fit(self, settings: Settings, training: Flags) -> FoldFit:
        if (key := (training.tobytes(), settings.hops)) not in self._simple_fits:
            stage = replace(self._whole, settings=settings, training=training)
            steps = self._preset.few_label_steps
            stage = simple_stage(stage, self._preset.simple_prior, steps)
            self._simple_fits[key] = FoldFit.of(stage, "one feature", steps)
        return self._simple_fits[key]

    def _choose(self) -> Candidate:
        preset, whole, plan = self._preset, self._whole, self._plan
        best, names = self._try(self._first), ("l2", *plan.names)
        self._session.tried.append(best.record(names, kept=True))
        few_pairs = whole.pairs.sum() <= preset.pairs_per_node * whole.dataset.sizes.sum()
        bar = self._bar(len(plan.changes))
        for change in plan.changes:
            self._session.fallback = self._untrained if self._init else best.model
            settings = self._changed(best.settings, change)
            if few_pairs or not settings.training_loss.kind.visits_pairs:
                candidate = None if plan.few_labels else self._screen(settings, best)
                if not candidate or candidate.beats(best, preset.screening_bar * bar):
                    candidate = self._try(settings)
                    best = candidate if self._replaces(candidate, best, bar) else best
                self._session.tried.append(candidate.record(names, kept=best is candidate))
        self._session.fallback = self._untrained if self._init else best.model
        return best

    def _replaces(self, candidate: Candidate, best: Candidate, bar: float) -> bool:
        """A longer walk lowers the loss by reaching more, whether or not it ranks better."""
        if not self._plan.few_labels:
            return candidate.beats(best, bar)
        if not self._init and self._beats_simple(candidate) != self._beats_simple(best):
            return self._beats_simple(candidate) and candidate.has_lower_loss(self._simple, 0)
        same_walk = candidate.settings.hops == best.settings.hops
        return candidate.has_lower_loss(best) and (same_walk or candidate.beats(best))

    def _bar(self, tries: int) -> float:
        """In standard errors: any of the tries passes it by luck as rarely as one try passes 1."""
        normal, rises = NormalDist(), self._preset.counts_chances and tries > 1
        return -normal.inv_cdf(normal.cdf(-1) / tries) if rises else 1

    def _screen(self, settings: Settings, best: Candidate) -> Candidate | None:
        """Take the last few of `best`'s steps again on each fold, with these settings.

        None where `best` stops so early that this would be a fit from the start.
        """
        preset = self._preset
        back, steps = (
            math.ceil(preset.screening_steps * self._checks(own)[0])
            for own in (best.settings, settings)
        )
        if not 0 < back < best.steps:
            return None
        short = Tuning(preset.but(checks=(steps,), adam=preset.adam.but(steps=steps)), self._whole)
        short._folds = self._folds
        return short._try(settings, [fit.named_point(best.steps - back) for fit in best.fits])

    def _try(self, settings: Settings, starts: Sequence[Point] = ()) -> Candidate:
        """Validate with early stopping."""
        checks, fits, values = self._checks(settings), [], []
        for k, (fold, start) in enumerate(zip_longest(self._folds, starts), 1):
            stage = replace(self._stage(settings, self._whole.training & ~fold), warm_start=start)
            fits.append(fit := FoldFit.of(stage, f"fold {k}", checks[0]))
            values.append(self._validate(fit.space, fold, map(fit.point, checks)))
        best, *earlier = (
            Candidate(settings, steps, np.concatenate(by_fold), fits)
            for steps, *by_fold in zip(checks, *values, strict=True)
        )
        for candidate in earlier:
            best = candidate if candidate.beats(best, self._bar(len(earlier))) else best
        tried = self._flags(best, ("loss", "l2", "transforms", "hops"))
        self._tell(best, f"{tried}{', from the best weights so far' if starts else ''}")
        return best

    @cached_property
    def _simple(self) -> Candidate:
        fits, values = [], []
        for fold in self._folds:
            fits.append(fit := self._simple_fit(self._first, self._whole.training & ~fold))
            values += self._validate(fit.space, fold, fit.points[-1:])
        features = sorted({name for fit in fits for name in fit.model.features("node")})
        settings = self._first.but(features=features)
        return Candidate(settings, self._preset.few_label_steps, np.concatenate(values), fits)

    def _beats_simple(self, candidate: Candidate) -> bool:
        """By the metric. The loss breaks a tie."""
        if (bar := self._preset.simple_bar) is not None and not self._plan.few_labels:
            return not self._simple.beats(candidate, bar)
        if candidate.score == self._simple.score:
            return candidate.has_lower_loss(self._simple, 0)
        return candidate.score > self._simple.score

    def _as_it_is(self, model: Model) -> Candidate:
        space = Space(model)
        values = [self._validate(space, fold, [space.start])[0] for fold in self._folds]
        return Candidate(self._whole.settings, 0, np.concatenate(values))

    def _beats_init(self, best: Candidate) -> bool:
        init = self._as_it_is(self._untrained)
        self._tell(init, "the init model, which is flattered by any query that it was trained on")
        wins = best.beats(init)
        self._session.tried.append(init.record(None, not wins).but(settings={"init": True}))
        return wins

    def _beats_pagerank(self, best: Candidate) -> bool:
        pagerank = self._as_it_is(self._untrained)
        wins = best.beats(pagerank, 0 if self._is_current else 1)
        self._session.tried.append(pagerank.record(None, not wins))
        if wins and not best.beats(pagerank):
            self._session.warn(
                "On the validation queries, the model is better than PageRank only by a margin "
                f"that could be luck. {_MORE_LABELS}"
            )
        return wins

    @cached_property
    def _untrained(self) -> Model:
        """The init model or PageRank, with what it needs to rank this data: fills and a floor."""
        dataset, settings = self._whole.dataset, self._whole.settings
        pagerank = affordable_pagerank(dataset) if self._preset.cuts_pagerank else Model()
        model = self._init or pagerank
        if self._init and settings.fill is not None:
            fills = self._stage(self._first, self._whole.training).space.model.fill.items()
            used = {side: self._init.features(side) for side in SIDES}
            own = {side: {f: v for f, v in fill.items() if f in used[side]} for side, fill in fills}
            model = self._init.but(fill=own)
        return model.but(floor=_SLIGHT_FLOOR) if settings.floor and not model.floor else model

    def _give_up(self, reason: str) -> Model:
        other, name = ("the init model", "init") if self._init else ("PageRank", "pagerank")
        self._session.warn(f"{reason.format(other)}, so the model is {other}. {_MORE_LABELS}")
        return self._untrained.but(meta={"preset": "quality", "chose": name})

    def _trained_simple(self) -> Model:
        fit = self._simple_fit(self._first, self._whole.training)
        features = sorted(fit.model.features("node"))
        named = ", ".join(map(repr, features)) or "the seed flag"
        log.info(f"The labels support no more than one feature, so the preset chose {named}.")
        meta = self._meta(replace(self._simple, settings=fit.settings))
        return fit.model.but(meta=meta | {"chose": "one feature", "features": features})

    def _trained(self, best: Candidate) -> Model:
        model = best.model if not self._plan.refits else None
        model = model or self.refit(best.settings, best.steps)
        log.info(f"The preset chose {self._flags(best, self._noted)}.")
        return model.but(meta=self._meta(best))

    @property
    def _noted(self) -> list[str]:
        floor = ["floor"] if self._whole.settings.floor else []
        inherited = ("link", "transforms", "restart_prob") if self._init else ()
        names = dict.fromkeys((*ALWAYS_NOTED, *self._plan.names, *floor))
        return [name for name in names if name not in inherited]

    def _meta(self, best: Candidate) -> dict[str, Any]:
        chosen = {name: getattr(best.settings, name) for name in self._noted}
        key = f"validation_{self._whole.settings.headline}"
        validation = {key: best.score} if len(best.values) else {}
        return {"preset": "quality", **chosen, "steps": best.steps, **validation}

    def _tell(self, candidate: Candidate, what: str) -> None:
        metric = str(self._whole.settings.headline).upper()
        log.info(f"Validation {metric} is {candidate.score:.4f} with {what}")

    def _flags(self, candidate: Candidate, names: Iterable[str]) -> str:
        adam = self._preset.adam
        method = adam if candidate.settings.method == adam.name else self._whole.method
        settings = candidate.settings.but(method=method.name)
        values = {name: getattr(settings, name) for name in ("method", *names)}
        given = (option(name, value) for name, value in values.items() if value)
        return " ".join([*given, option("steps", candidate.steps)])


def _from_init(plan: TuningPlan, init: Model, penalties: Sequence[float]) -> TuningPlan:
    """The init model gives the link, the transforms and the walk, so only the penalty is chosen."""
    unit = 1 if plan.few_labels else plan.first.get("l2", 1)
    first, *changes = ({"l2": unit * penalty} for penalty in penalties)
    inherited: Change = {"link": init.link, "restart_prob": init.restart_prob, "transforms": []}
    inherited["hops"] = len(init.hops) - 1 if init.hops else None
    if not LEARNED_PROBS[0] <= init.restart_prob <= LEARNED_PROBS[1]:
        inherited |= {"learn_restart_prob": False, "pass_": False}
    return plan.but(first=plan.first | inherited | first, changes=tuple(changes))


def _not_steered_by(categories: set[str], model: Model) -> Model:
    """Weighed at every step, a node's categories fit the graph that is trained on, and no other."""
    steps = {
        block: {name: weight for name, weight in own.items() if name not in categories}
        for block, own in model.weights.items()
        if block in ("target", "pass")
    }
    return model.but(weights=model.weights | steps)


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
