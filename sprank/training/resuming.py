"""What a `train` command means for its folder: a new run, a resumed one, or a refusal."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sprank import cluster
from sprank.data.source import Source
from sprank.errors import InputError, SprankError
from sprank.model import Model
from sprank.optim.schedule import GF1_STEPS
from sprank.settings import Settings
from sprank.store.checkpoint import Checkpoint
from sprank.store.run import METRICS_FILE, RunFolder


@dataclass(frozen=True)
class Plan:
    folder: RunFolder
    source: Source
    settings: Settings
    checkpoint: Checkpoint | None
    resume: bool
    overwrite: bool

    @classmethod
    def of(
        cls,
        out: str,
        tables: Mapping[str, Any],
        flags: Mapping[str, Any],
        resume: bool = False,
        overwrite: bool = False,
    ) -> "Plan":
        """`tables` and `flags` hold only what the user gave; resuming inherits the rest."""
        folder = RunFolder(out)
        cluster.refuse_temporary(folder.location)
        if resume and overwrite:
            raise InputError("Give --resume or --overwrite, not both.")
        checkpoint = folder.newest() if folder.holds_run() and resume else None
        if checkpoint:
            tables = checkpoint.tables.inherited(tables, folder.location)
            flags = _inherited(checkpoint, flags)
        settings = Settings.checked(flags, "Bad settings")
        plan = cls(folder, Source(**tables), settings, checkpoint, resume, overwrite)
        plan._check_folder()
        plan._check_settings()
        return plan

    def finished_metrics(self) -> dict[str, Any] | None:
        """None if steps remain, or if the results are damaged and playback must write them anew."""
        saved = self.checkpoint
        if not saved or saved.state == "running":
            return None
        if saved.state == "cut short" and self._steps > saved.step:
            return None
        try:
            Model.load(self.folder.location)
            metrics = json.loads((self.folder.location / METRICS_FILE).read())
            return metrics if metrics["steps"] == saved.step else None
        except (ValueError, KeyError, TypeError):
            return None

    def check_data(self, digests: Mapping[str, str]) -> None:
        stored = self.checkpoint.fingerprint if self.checkpoint else {}
        if changed := [kind for kind, digest in stored.items() if digests[kind] != digest]:
            raise self._refusal(f"the {' and '.join(changed)} changed")

    def claim(self) -> None:
        """Take the folder over. Another driver may have begun a run there while the data loaded."""
        self._check_folder()
        self.folder.claim()
        if self.overwrite:
            self.folder.clear()

    @property
    def _steps(self) -> float:
        unlimited = GF1_STEPS if self.settings.method == "gf1" else math.inf
        return unlimited if self.settings.steps is None else self.settings.steps

    def _check_folder(self) -> None:
        if self.checkpoint or self.overwrite:
            return
        if self.folder.holds_run():
            if self.resume and self.folder.has_checkpoint():
                raise SprankError(f"Another driver has begun {self.folder}, so this one stops.")
            remedy = (
                "Add --resume to continue it,"
                if self.folder.has_checkpoint()
                else "It has no checkpoint:"
            )
            raise InputError(
                f"{self.folder} already holds a run. {remedy} add --overwrite to replace it, or "
                "choose another --out."
            )
        if files := self.folder.foreign_files():
            raise InputError(f"A run would replace {self.folder}/{files[0]}. Choose another --out.")

    def _check_settings(self) -> None:
        if not self.checkpoint:
            return
        changes = self.settings.changes_from(self.checkpoint.settings)
        changes.pop("steps", None)
        if changes:
            raise self._refusal("; ".join(_describe(name, *pair) for name, pair in changes.items()))
        if self.checkpoint.state == "running" and self._steps < self.checkpoint.step:
            raise self._refusal(f"it is at step {self.checkpoint.step:,}, past --steps")

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"Cannot resume {self.folder}: {reason}. To start a new run from its saved weights, "
            f"use --init {self.folder} with another --out."
        )


def _inherited(checkpoint: Checkpoint, flags: Mapping[str, Any]) -> dict[str, Any]:
    """One way to choose the split replaces the other, so that the change is what gets reported."""
    splits = {"test_share", "test_queries"}
    replaced = splits if splits & flags.keys() else set()
    return {name: value for name, value in checkpoint.settings if name not in replaced} | dict(
        flags
    )


def _describe(name: str, before: Any, now: Any) -> str:
    flag = "--" + name.replace("_", "-")
    brief = len(f"{before}{now}") < 80
    return f"{flag} changed from {before} to {now}" if brief else f"{flag} changed"
