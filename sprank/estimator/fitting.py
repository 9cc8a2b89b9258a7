"""One call of `fit`: its validation set, its callback and its run folder."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, Self

import pyarrow as pa
from pyarrow import csv

from sprank import progress
from sprank.arrays import Flags
from sprank.datasets.dataset import Dataset, Placement, open_dataset, selections_for
from sprank.datasets.request import KINDS
from sprank.errors import InputError, Stopped
from sprank.evaluation.comparison import measure, require_labels
from sprank.messages import warn_in_python
from sprank.model import Model
from sprank.run_folder.driver import train_on
from sprank.run_folder.folder import HISTORY_FILE, RunFolder
from sprank.run_folder.resuming import RunSpec
from sprank.storage import PathLike
from sprank.tables.source import Source
from sprank.training import splits
from sprank.training.recipe import Recipe
from sprank.training.session import Progress, Session, showing_steps
from sprank.training.settings import Settings

_CHECKPOINT_EVERY = 10.0
_PLACES = "folder", *KINDS


class _StoppedByCallback(Stopped):
    """To a run this is like a signal: it can be resumed."""


@dataclass(frozen=True)
class Fit:
    source: Source
    flags: Mapping[str, Any]
    """The settings that differ from their defaults."""
    defaults: Collection[str]
    """The settings that were given all the same."""
    placement: Placement
    shows_progress: bool = False
    should_stop: Callable[[Progress, Model], bool] | None = None
    """Sees each step, and the model so far."""
    validation: tuple[str, ...] = ()
    """Queries of the source."""
    other_data: Source | None = None
    """A validation set with tables of its own."""

    @cached_property
    def recipe(self) -> Recipe:
        split = {} if "test_queries" in self.flags else {"test_share": 0}
        return Recipe.of({**self.flags, **split}, self.defaults)

    @cached_property
    def settings(self) -> Settings:
        """Unlike the recipe, these give no warning each time that a fit is amended."""
        return Settings.of(self.flags)

    def validated_by(self, queries: tuple[str, ...]) -> Self:
        """The preset chooses on these queries. Any other training leaves them out."""
        if "validation_queries" in self.flags:
            raise InputError("Give `validation` or `validation_queries`, not both.")
        name = "validation_queries" if self.settings.preset else "test_queries"
        return replace(self, flags={**self.flags, name: queries}, validation=queries)

    def validated_on(self, other: Source) -> Self:
        own = self.source
        if other.queries is not None and all(_same(own, other, name) for name in _PLACES):
            both = None if own.queries is None else own.queries + other.queries
            return replace(self, source=replace(own, queries=both)).validated_by(other.queries)
        with open_dataset(other, self.placement, self.settings.selections()) as dataset:
            require_labels(dataset.labelled)  # a fault found only after the training would lose it
        return replace(self, other_data=other)

    def result(
        self, run: PathLike | None, resume: bool, overwrite: bool
    ) -> tuple[Model, pa.Table, float | None]:
        """The model, its history and its validation score."""
        spec = None if run is None else self._spec(os.fspath(run), resume, overwrite)
        source, settings = (spec or self).source, (spec or self).recipe.settings
        with open_dataset(source, self.placement, settings.selections()) as dataset:
            if unknown := set(self.validation).difference(dataset.queries):
                raise InputError(f"The data has no validation query {min(unknown)!r}.")
            if self.validation:
                require_labels(dataset.labelled & dataset.among(self.validation))
            held_out = splits.held_out(dataset, settings)
            if spec:
                model, history = self._train_in_folder(dataset, spec)
            else:
                model, history = self.train(dataset, ~held_out)
            score = _validation_score(dataset, model, held_out, settings)
            trained = set(compress(dataset.queries, ~held_out))
        if self.other_data:
            with open_dataset(self.other_data, self.placement, selections_for([model])) as dataset:
                score = mean_metric(dataset, model, dataset.labelled, settings)
                if both := trained.intersection(dataset.queries):
                    warn_in_python(
                        f"The validation set shares query ids with the training set, such as "
                        f"{min(both)!r}. If they are the same queries, its score is flattered: "
                        "give their ids as `validation` to leave them out of training."
                    )
        return model, history, score

    def train(self, dataset: Dataset, training: Flags) -> tuple[Model, pa.Table]:
        """Without a run folder."""
        session = self.recipe.session()
        with self._watching(self.recipe) as watch:
            watch(session)
            return self.recipe.fit(dataset, training, session)[0], session.history()
        return session.model, session.history()

    def _train_in_folder(self, dataset: Dataset, spec: RunSpec) -> tuple[Model, pa.Table]:
        with self._watching(spec.recipe) as watch:
            train_on(dataset, spec, _CHECKPOINT_EVERY, watch)
        types = csv.ConvertOptions(column_types=Session().history().schema)
        folder, saved = spec.folder.location, spec.folder.newest()
        history = pa.BufferReader((folder / HISTORY_FILE).read())
        model = saved.model if saved and saved.state == "running" else Model.load(folder)
        return model, csv.read_csv(history, convert_options=types)

    def _spec(self, run: str, resume: bool, overwrite: bool) -> RunSpec:
        """A resumed run inherits what is not given, its split included. A new one takes all."""
        flags = dict(self.flags)
        if "test_queries" not in flags and not (resume and RunFolder(run).has_checkpoint()):
            flags["test_share"] = 0
        tables = {field.name: getattr(self.source, field.name) for field in fields(Source)}
        if all(tables[name] is None for name in _PLACES):
            tables = {name: value for name, value in tables.items() if value}
        return RunSpec.of(run, tables, flags, resume, overwrite, self.defaults)

    @contextmanager
    def _watching(self, recipe: Recipe) -> Iterator[Callable[[Session], None]]:
        """The block ends early if the callback says so."""
        with (
            suppress(_StoppedByCallback),
            progress.shown() if self.shows_progress else nullcontext(),
            showing_steps(recipe.settings.steps) as show,
        ):

            def watch(session: Session) -> None:
                session.warn = warn_in_python
                session.listeners += [show, partial(self._stop_if_asked, session)]

            yield watch

    def _stop_if_asked(self, session: Session, now: Progress) -> None:
        if self.should_stop and self.should_stop(now, session.model):
            raise _StoppedByCallback(0)


def mean_metric(dataset: Dataset, model: Model, chosen: Flags, settings: Settings) -> float:
    """The headline metric, over those of the chosen queries that have labels."""
    dataset.require(model)
    require_labels(chosen := chosen & dataset.labelled)
    rules = replace(settings.rules(), metrics=(settings.headline,))
    return float(measure(dataset, model, chosen, rules)[:, 1].mean())


def _validation_score(
    dataset: Dataset, model: Model, held_out: Flags, settings: Settings
) -> float | None:
    """The preset may refit on its validation queries, so it notes their score beforehand."""
    meta = model.meta or {}
    if (noted := meta.get(f"validation_{settings.headline}")) is not None and settings.preset:
        return float(noted)
    unseen = held_out
    if meta.get("chose") == "pagerank":
        unseen = held_out | dataset.among(settings.validation_queries or ())
    scored = unseen & dataset.labelled
    return mean_metric(dataset, model, scored, settings) if scored.any() else None


def _same(first: Source, second: Source, name: str) -> bool:
    one, other = getattr(first, name), getattr(second, name)
    if isinstance(one, str | os.PathLike) and isinstance(other, str | os.PathLike):
        return os.fspath(one) == os.fspath(other)
    if isinstance(one, pa.Table) and isinstance(other, pa.Table):
        return one is other or bool(one.equals(other))
    return one is other
