"""What a `train` command means for its folder: a new run, a resumed one, or a refusal."""

import json
import logging
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from sprank.datasets.fingerprint import NEWEST_HASH, Hash
from sprank.errors import InputError, SprankError
from sprank.messages import option, warn
from sprank.model import Model
from sprank.run_folder.checkpoint import Checkpoint
from sprank.run_folder.folder import METRICS_FILE, RunFolder
from sprank.run_folder.run_files import RunFiles
from sprank.run_folder.training_set import TrainingSet
from sprank.tables.source import Source
from sprank.training.recipe import Recipe
from sprank.training.session import Session
from sprank.training.settings import Settings
from sprank.workers import cluster

log = logging.getLogger("sprank")

_READ_BEFORE = {
    "nodes": [("run", "they are a TREC run")],
    "edges": [
        ("directed", "they call themselves undirected"),
        ("headerless", "they are Matrix Market or have a header without usual names"),
    ],
    "labels": [("qrels", "they are four fields without a header")],
}
"""The words of `formats` under which a file is read as it was before there were any."""


@dataclass(frozen=True)
class RunSpec:
    folder: RunFolder
    source: Source
    recipe: Recipe
    resume: bool
    overwrite: bool
    checkpoint: Checkpoint | None = None
    added_steps: float = 0
    """By how much `steps` exceeds the checkpoint's."""
    recipe_error: str | None = None
    """Why the checkpoint's own recipe cannot be followed."""

    @classmethod
    def of(
        cls,
        out: str,
        tables: Mapping[str, Any],
        flags: Mapping[str, Any],
        resume: bool = False,
        overwrite: bool = False,
        defaults: Collection[str] = (),
    ) -> "RunSpec":
        """`tables` and `flags` hold only what the user gave; resuming inherits the rest.

        `defaults` is as in `Recipe.of`.
        """
        folder = RunFolder(out)
        cluster.refuse_temporary(folder.location)
        if resume and overwrite:
            raise InputError(
                f"Give {option('resume', True)} or {option('overwrite', True)}, not both."
            )
        if not (saved := folder.newest() if folder.holds_run() and resume else None):
            recipe = Recipe.of(flags, defaults)
            spec = cls(folder, Source(**tables), recipe, resume, overwrite)
            spec._check_folder()
            return spec
        try:
            stored, recipe_error = (
                Recipe.checked(saved.recipe, "Its recipe cannot be followed"),
                None,
            )
        except InputError as error:
            stored, recipe_error = Recipe.salvaged(saved.recipe, saved.model), str(error)
        other_split = {"test_queries": None} if "test_share" in flags else {}
        recipe = stored.but(settings=stored.settings.changed(other_split | dict(flags)))
        changes = recipe.settings.but(steps=stored.settings.steps).changes_from(stored.settings)
        if changes:
            raise _refusal(folder, "; ".join(_describe(n, *pair) for n, pair in changes.items()))
        before, now = (stored.method.budget(each.settings) for each in (stored, recipe))
        if saved.state == "running" and now < min(before, saved.step):
            raise _refusal(folder, f"it is at step {saved.step:,}, past {option('steps')}")
        for name in sorted(stored.settings.changes_from(Settings()).keys() & set(defaults)):
            warn(f"A setting is ignored: a resumed run keeps its own {name}.")
        recipe.warn_of_ignored([*flags, *defaults])
        source = Source(**saved.tables.inherited(tables, folder.location))
        added = now - before if now != before else 0
        return cls(folder, source, recipe, resume, overwrite, saved, added, recipe_error)

    def session(self) -> Session:
        if not self.checkpoint or self.recipe_error:
            return self.recipe.session()
        session = self.recipe.session(self.checkpoint.journal, self.checkpoint.seconds)
        session.replay_log.may_diverge = (
            bool(self.added_steps) and not self.recipe.method.steps_only_cut
        )
        return session

    def finished_metrics(self) -> dict[str, Any] | None:
        """None if steps remain, or if the results are damaged and playback must write them anew."""
        saved = self.checkpoint
        if (
            not saved
            or saved.state == "running"
            or (saved.state != "ended" and self.added_steps > 0)
        ):
            return None
        try:
            found = RunFiles.read(self.folder.location)
            if found.metrics and found.history and TrainingSet.read(self.folder):
                return json.loads(self.folder.read(METRICS_FILE))
            log.warning(f"Some files of {self.folder} are missing or out of date.")
        except InputError as error:
            log.warning(str(error))
        log.info("Playing the checkpoint back, to write the run's files again.")
        return None

    def has_edited_model(self) -> bool:
        """Whether the model file holds a valid model, other than the one that the run trained."""
        with suppress(InputError):
            return self.folder.is_edited(Model.load(self.folder.location), self.checkpoint)
        return False

    @property
    def hashed_by(self) -> Hash:
        return self.checkpoint.hashed_by if self.checkpoint else NEWEST_HASH

    def check_data(self, digests: Mapping[str, str]) -> None:
        if not (saved := self.checkpoint):
            return
        before = saved.fingerprint
        if changed := [k for k in {**before, **digests} if digests.get(k) != before.get(k)]:
            hint = _older_readings(changed) if saved.tables.is_before_formats else ""
            raise _refusal(self.folder, f"the {' and '.join(changed)} changed{hint}")

    def claim(self) -> None:
        """Take the folder over. Another driver may have begun a run there while the data loaded."""
        self._check_folder()
        self.folder.claim()
        if self.recipe_error:
            self.folder.back_up()
        if self.overwrite:
            self.folder.clear()

    def _check_folder(self) -> None:
        if self.checkpoint or self.overwrite:
            return
        elsewhere = f"another {option('out')}"
        if self.folder.holds_run():
            remedy = "It has no checkpoint:"
            if self.folder.has_checkpoint():
                if self.resume:
                    raise SprankError(f"Another driver has begun {self.folder}, so this one stops.")
                remedy = f"Add {option('resume', True)} to continue it,"
            raise InputError(
                f"{self.folder} already holds a run. {remedy} add {option('overwrite', True)} to "
                f"replace it, or choose {elsewhere}."
            )
        if files := self.folder.foreign_files():
            raise InputError(f"A run would replace {self.folder}/{files[0]}. Choose {elsewhere}.")


def _refusal(folder: RunFolder, reason: str) -> InputError:
    return InputError(
        f"Cannot resume {folder}: {reason}. To start a new run from its saved weights, "
        f"use {option('init', str(folder))} with another {option('out')}."
    )


def _older_readings(kinds: list[str]) -> str:
    ways = ", ".join(
        f"{option('formats', {kind: word})} if {case}"
        for kind in kinds
        for word, case in (*_READ_BEFORE.get(kind, ()), ("unquoted", "ids have quotes"))
    )
    return (
        ", or the earlier release that began this run read them otherwise. To read them as it "
        f"did, add {ways}"
    )


def _describe(name: str, before: Any, now: Any) -> str:
    values = f" from {before} to {now}" if len(f"{before}{now}") < 80 else ""
    return f"{option(name)} changed{values}"
