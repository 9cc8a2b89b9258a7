"""Train a model with a run folder, which outlives any failure."""

import json
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from sprank.alerts import warn
from sprank.arrays import Flags
from sprank.datasets.dataset import Dataset, Placement, open_dataset
from sprank.datasets.fingerprint import fingerprint
from sprank.errors import SprankError, Stopped
from sprank.model import MODEL_FILE, Model
from sprank.run_folder import folder as files
from sprank.run_folder.checkpoint import Checkpoint
from sprank.run_folder.final_evaluation import FinalEvaluation
from sprank.run_folder.origins import Tables
from sprank.run_folder.resuming import Intent
from sprank.run_folder.training_set import training_records
from sprank.spelling import option
from sprank.storage import Location
from sprank.storage.delimited import delimited
from sprank.storage.retries import without_retries
from sprank.training import splits
from sprank.training.session import Progress, Session

log = logging.getLogger("sprank")

_FIRST_FILES = files.SETTINGS_FILE, files.QUERIES_FILE, files.LABELS_FILE


def train(
    intent: Intent, placement: Placement, every: float, show: Callable[[Progress], None]
) -> Mapping[str, Any]:
    """Carry out an intent, with a checkpoint `every` so many seconds. Returns the metrics."""
    settings = intent.recipe.settings
    with open_dataset(intent.source, placement, settings.selections()) as dataset:
        return train_on(dataset, intent, every, lambda session: session.listeners.append(show))


def train_on(
    dataset: Dataset, intent: Intent, every: float, watch: Callable[[Session], None]
) -> Mapping[str, Any]:
    """The same, on the intent's data when it is loaded. `watch` sees a session before it starts."""
    fingerprints = fingerprint(dataset, intent.hashed_by)
    intent.check_data(fingerprints)
    if intent.checkpoint and (metrics := intent.finished_metrics()):
        ended = intent.checkpoint.state == "ended"
        at_limit = f"is at {option('steps')}; a larger one continues it"
        why = "has ended its schedule" if ended else at_limit
        log.info(f"Nothing to resume: {intent.folder} {why}.")
        if intent.has_edited_model():
            warn(files.edited_notice(intent.folder))
        return metrics
    held_out = splits.held_out(dataset, intent.recipe.settings)
    writer = _RunWriter(intent, dataset, held_out, fingerprints, every)
    writer.session.listeners.append(writer.save_if_due)
    watch(writer.session)
    _announce(intent, dataset, held_out)
    try:
        return writer.finish(*intent.recipe.fit(dataset, ~held_out, writer.session))
    except (Stopped, KeyboardInterrupt, SprankError, MemoryError) as failure:
        writer.save_after(failure)
        raise


def _announce(intent: Intent, dataset: Dataset, held_out: Flags) -> None:
    used = splits.learned_from(dataset, intent.recipe.settings, ~held_out)
    log.info(
        f"Training on {used.sum():,} of {len(held_out):,} queries ({dataset.node_count:,} nodes "
        f"and {dataset.catalog.rows['labels'].sum():,} labels in all)."
    )
    if idle := (~held_out & ~used).sum():
        log.info(
            f"Of the others, {held_out.sum():,} are held out, and {idle:,} have nothing to learn "
            "from: no labels, no two nodes of different grades, or a weight of 0."
        )
    if intent.obstacle:
        log.warning(
            f"{intent.obstacle} Today's recipe goes on from its best weights, and the run's files "
            f"are kept in {intent.folder}/superseded."
        )
    elif intent.checkpoint:
        log.info(f"Resuming from step {intent.checkpoint.step:,}.")


@dataclass
class _RunWriter:
    """Keeps a run folder up to date. Nothing is written before the first new step is taken."""

    intent: Intent
    dataset: Dataset
    held_out: Flags
    fingerprints: dict[str, str]
    every: float

    def __post_init__(self) -> None:
        self.folder, self.session = self.intent.folder, self.intent.session()
        self.claimed, self.due = False, -np.inf
        self.edited_copy: Location | None = None

    def save_if_due(self, _: Progress) -> None:
        if time.monotonic() >= self.due:
            with self.folder.if_possible() if self.claimed else nullcontext():
                self._save(self.session.model, "running")
            self.due = time.monotonic() + self.every

    def save_after(self, failure: BaseException) -> None:
        """Save the steps since the last checkpoint, if that can still be done."""
        if self.claimed:  # a second claim could stop the driver that has taken over
            try:
                with without_retries():
                    self._save(self.session.model, "running")
                resume = option("resume", True)
                log.info(f"Stopped at step {self.session.step:,}. Add {resume} to go on.")
            except SprankError:
                if isinstance(failure, Stopped):  # else the first failure is the one to report
                    raise

    def finish(self, model: Model, ended: bool) -> Mapping[str, Any]:
        self._save(model, "running")
        self._write_model(model)  # first, since the evaluation of large data takes long
        self.folder.write_checksums(*_FIRST_FILES, model=model)
        final = FinalEvaluation(self.dataset, self.intent.recipe.settings, model, self.held_out)
        metrics = final.metrics(self.session.step)
        self.folder.write(files.FINDINGS_FILE, final.analysis(self.session).to_json())
        self.folder.write_table(files.BY_QUERY_FILE, final.by_query())
        self.folder.write(files.METRICS_FILE, json.dumps(metrics, indent=2).encode() + b"\n")
        self.folder.write_checksums(*files.DERIVED_FILES, model=model)
        self._save(model, "ended" if ended else "cut short")
        return metrics

    def _write_model(self, model: Model) -> None:
        """An edited file stays, unless training has gone on to another model."""
        saved = self.intent.checkpoint
        if self.edited_copy and saved and saved.model.to_json() == model.to_json():
            warn(files.edited_notice(self.folder))
            return
        if self.edited_copy:
            warn(f"{MODEL_FILE} had been edited. That file is now in {self.edited_copy}.")
        self.folder.write(MODEL_FILE, model.to_json())

    def _save(self, model: Model, state: Any) -> None:
        if not self.claimed:
            self._claim()
        intent, session = self.intent, self.session
        checkpoint = Checkpoint(
            recipe=intent.recipe.model_dump(),
            tables=Tables.of(intent.source),
            fingerprint=self.fingerprints,
            hashed_by=intent.hashed_by,
            state=state,
            model=model,
            journal=session.replay_log.to_bytes(),
            seconds=session.seconds.tobytes(),
        )
        self.folder.save(checkpoint)
        self.folder.write(files.HISTORY_FILE, delimited(session.history()))

    def _claim(self) -> None:
        self.intent.claim()
        if self.intent.checkpoint:
            if self.intent.has_edited_model():
                self.edited_copy = self.folder.copy_aside(MODEL_FILE)
            self.folder.write_checksums()  # of nothing, since the files are about to change
        self.folder.write(files.SETTINGS_FILE, self.intent.recipe.settings.to_json())
        for name, table in training_records(self.dataset, self.held_out):
            self.folder.write_table(name, table)
        self.folder.write_checksums(*_FIRST_FILES)
        self.claimed = True
