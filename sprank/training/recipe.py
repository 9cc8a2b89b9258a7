"""A recipe: all that decides a run's result, apart from the data.

Flags resolve into one when a run begins. The run stores it and resumes from it alone, so defaults,
tuning constants and the preset can change without touching a run that has begun.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, Self

from sprank.arrays import Flags
from sprank.datasets.dataset import Dataset
from sprank.errors import InputError
from sprank.messages import bad_settings, warn
from sprank.model import Model
from sprank.optim.methods import AnyMethod, method_for
from sprank.optim.methods.lbfgs import Lbfgs
from sprank.storage.records import Record
from sprank.training.conflicts import conflicts, without_effect, without_effect_on_data
from sprank.training.diagnosis import badly_scaled, lack_of_progress
from sprank.training.preset import Preset
from sprank.training.session import CutShort, Session
from sprank.training.settings import Settings
from sprank.training.stage import Stage
from sprank.training.tuning import tune


class Recipe(Record):
    settings: Settings
    """Every flag, given or not."""
    method: AnyMethod
    preset: Preset | None = None
    start: Model | None = None
    """The best weights of an earlier recipe that could not be followed."""

    @classmethod
    def of(cls, flags: Mapping[str, Any], defaults: Collection[str] = ()) -> Self:
        """From the flags that were given, and no others.

        `defaults` names the parameters that a Python call gave at their default values. Programs
        that did so have always run, so a conflict there is only a warning.
        """
        settings = Settings.of(flags)
        if conflict := next(conflicts(settings, flags), None):
            raise InputError(f"{bad_settings()}: {conflict}")
        recipe = cls.current(settings, [*flags, *defaults])
        recipe.warn_of_ignored([*flags, *defaults])
        return recipe

    @classmethod
    def current(cls, settings: Settings, given: Collection[str] = ()) -> Self:
        if not settings.preset:
            return cls(settings=settings, method=method_for(settings))
        keeps = "restart_prob" in given
        preset = Preset().but(
            cuts_pagerank=True, keeps_restart_prob=keeps, screening_steps=0.25, simple_bar=1
        )
        return cls(settings=settings, method=Lbfgs(), preset=preset)

    def warn_of_ignored(self, given: Collection[str]) -> None:
        for conflict in conflicts(self.settings, given):
            warn(f"A setting is ignored: {conflict}")
        if self.preset and "restart_prob" in set(given) - self.preset.kept(self.settings):
            warn("A setting is ignored: this run's preset has chosen restart_prob itself.")
        for warning in without_effect(self.settings, given):
            warn(warning)

    @classmethod
    def salvaged(cls, stored: Mapping[str, Any], best: Model) -> Self:
        """The current recipe for those of the stored settings that still mean something."""
        recipe = cls.current(Settings())
        for name, value in stored.get("settings", {}).items():
            with suppress(InputError):
                recipe = cls.current(recipe.settings.changed({name: value}))
        return recipe.but(start=best)

    def session(self, journal: bytes = b"", seconds: bytes = b"") -> Session:
        return Session(self.method.limit(self.settings), journal, seconds)

    def stage(self, dataset: Dataset, training: Flags, session: Session) -> Stage:
        start = {"init": self.start, "transforms": ()} if self.start else {}
        settings = self.settings.but(unjudged=dataset.unjudged(self.settings.unjudged), **start)
        return Stage(dataset, settings, self.method, training, session)

    def fit(self, dataset: Dataset, training: Flags, session: Session) -> tuple[Model, bool]:
        """The model, and whether the schedule has ended: False if more steps would continue it."""
        stage = self.stage(dataset, training, session)
        if not self.preset:
            scaling = badly_scaled(dataset, stage.space.model, training)
            for warning in (*without_effect_on_data(stage), *scaling):
                session.warn(warning)
        try:
            model = tune(self.preset, stage, bool(self.start)) if self.preset else stage.run()
            ended = self.method.steps_only_cut
        except CutShort:
            model, ended = session.model, False
            if self.preset:
                session.note("The preset was cut short before it had chosen.")
        if not self.preset:
            for warning in lack_of_progress(stage.settings, session, ended):
                session.warn(warning)
        return model, ended
