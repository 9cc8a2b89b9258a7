"""A recipe: all that decides a run's result, apart from the data.

Flags resolve into one when a run begins. The run stores it and resumes from it alone, so defaults,
tuning constants and the preset can change without touching a run that has begun.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import Any, Self

from sprank.arrays import Flags
from sprank.errors import InputError
from sprank.graphs.dataset import Dataset
from sprank.model import Model
from sprank.optim.methods import AnyMethod, method_for
from sprank.optim.methods.lbfgs import Lbfgs
from sprank.storage.records import Record
from sprank.training.diagnosis import badly_scaled, failed
from sprank.training.preset import CHOSEN, Preset
from sprank.training.session import CutShort, Session
from sprank.training.settings import Settings
from sprank.training.stage import Stage

_WITH_PRESET = {
    *("preset", "seed", "steps", "margin", "solver", "query_weights", "restart_prob"),
    *("test_share", "test_queries", "features", "exclude", "fill", "categorical"),
    *("unjudged", "metric", "batch", "tolerance", "validation_queries"),
}


class Recipe(Record):
    settings: Settings
    """Every flag, given or not."""
    method: AnyMethod
    preset: Preset | None = None
    start: Model | None = None
    """The best weights of an earlier recipe that could not be followed."""

    @classmethod
    def of(cls, flags: Mapping[str, Any], what: str = "Bad settings") -> Self:
        """From the flags that were given, and no others."""
        settings = Settings.checked(flags, what)
        if conflict := next(_conflicts(settings, flags.keys()), None):
            raise InputError(f"{what}: {conflict}.")
        return cls.today(settings)

    @classmethod
    def today(cls, settings: Settings) -> Self:
        if settings.preset:
            return cls(settings=settings, method=Lbfgs(), preset=Preset().but(cuts_pagerank=True))
        return cls(settings=settings, method=method_for(settings))

    @classmethod
    def salvaged(cls, stored: Mapping[str, Any], best: Model) -> Self:
        """Today's recipe for those of the stored settings that still mean something."""
        recipe = cls.today(Settings())
        for name, value in stored.get("settings", {}).items():
            with suppress(InputError):
                recipe = cls.today(recipe.settings.changed({name: value}))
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
        for doubt in () if self.preset else badly_scaled(dataset, stage.space.model, training):
            session.warn(doubt)
        try:
            model = self.preset.fit(stage) if self.preset else stage.run()
            ended = self.method.steps_only_cut
        except CutShort:
            model, ended = session.model, False
        for doubt in () if self.preset else failed(stage.settings, session, ended):
            session.warn(doubt)
        return model, ended


def _conflicts(settings: Settings, given: Collection[str]) -> Iterator[str]:
    """A flag that the run would not obey, even one given at its default."""
    changed = settings.changes_from(Settings())
    chosen = [name for name in given if name in changed or name in CHOSEN]
    if settings.preset and (clash := [name for name in chosen if name not in _WITH_PRESET]):
        yield f"the preset chooses {', '.join(clash)} itself"
    if settings.init:
        clash = [name for name in ("scale", "transforms") if name in changed]
        inherited = (name for name in ("link", "restart_prob") if name in given)
        clash += [n for n in inherited if getattr(settings, n) != getattr(settings.init, n)]
        own = settings.init.hops
        clash += ["hops"] * (bool(own) and settings.hops not in (None, len(own) - 1))
        yield from (f"{name} comes from the init model, and cannot be changed" for name in clash)
    if settings.validation_queries is not None and not settings.preset:
        yield "only a preset has a use for validation_queries"
    if settings.test_queries is not None and "test_share" in given:
        yield "give test_share or test_queries, not both"
