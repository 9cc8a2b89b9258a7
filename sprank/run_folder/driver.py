"""Train a model with a run folder, which outlives any failure."""

import json
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from sprank.arrays import Flags
from sprank.datasets.dataset import Dataset, Placement, open_dataset
from sprank.datasets.fingerprint import fingerprint
from sprank.errors import SprankError, Stopped
from sprank.messages import option, warn
from sprank.model import MODEL_FILE, Model
from sprank.run_folder import folder as files
from sprank.run_folder.checkpoint import Checkpoint
from sprank.run_folder.data_paths import DataPaths
from sprank.run_folder.final_evaluation import FinalEvaluation
from sprank.run_folder.resuming import RunSpec
from sprank.run_folder.training_set import training_records
from sprank.storage import Location
from sprank.storage.delimited import delimited
from sprank.storage.retries import without_retries
from sprank.training import splits
from sprank.training.session import Progress, Session

log = logging.getLogger("sprank")

_FIRST_FILES = files.SETTINGS_FILE, files.QUERIES_FILE, files.LABELS_FILE


def train(
    spec: RunSpec, placement: Placement, every: float, show: Callable[[Progress], None]
) -> Mapping[str, Any]:
    """Carry out a run's spec, with a checkpoint `every` so many seconds. Returns the metrics."""
    settings = spec.recipe.settings
    with open_dataset(spec.source, placement, settings.selections()) as dataset:
        return train_on(dataset, spec, every, lambda session: session.listeners.append(show))


def train_on(
    dataset: Dataset, spec: RunSpec, every: float, watch: Callable[[Session], None]
) -> Mapping[str, Any]:
    """The same, on the spec's data when it is loaded. `watch` sees a session before it starts."""
    fingerprints = fingerprint(dataset, spec.hashed_by)
    spec.check_data(fingerprints)
    if spec.checkpoint and (metrics := spec.finished_metrics()):
        ended = spec.checkpoint.state == "ended"
        at_limit = f"is at {option('steps')}; a larger one continues it"
        why = "has ended its schedule" if ended else at_limit
        log.info(f"Nothing to resume: {spec.folder} {why}.")
        if spec.has_edited_model():
            warn(files.edited_notice(spec.folder))
        return metrics
    held_out = splits.held_out(dataset, spec.recipe.settings)
    writer = _RunWriter(spec, dataset, held_out, fingerprints, every)
    writer.session.listeners.append(writer.save_if_due)
    watch(writer.session)
    _announce(spec, dataset, held_out)
    try:
        with dataset.caching_inputs() if spec.recipe.preset else nullcontext():
            return writer.finish(*spec.recipe.fit(dataset, ~held_out, writer.session))
    except (Stopped, KeyboardInterrupt, SprankError, MemoryError) as failure:
        writer.save_after(failure)
        raise


def _announce(spec: RunSpec, dataset: Dataset, held_out: Flags) -> None:
    used = splits.learned_from(dataset, spec.recipe.settings, ~held_out)
    log.info(
        f"Training on {used.sum():,} of {len(held_out):,} queries ({dataset.node_count:,} nodes "
        f"and {dataset.catalog.rows['labels'].sum():,} labels in all)."
    )
    if idle := (~held_out & ~used).sum():
        log.info(
            f"Of the others, {held_out.sum():,} are held out, and {idle:,} "
            f"{'has' if idle == 1 else 'have'} nothing to learn from: no labels, no two nodes of "
            "different grades, or a weight of 0."
        )
    if spec.recipe_error:
        log.warning(
            f"{spec.recipe_error} Today's recipe goes on from its best weights, and the run's "
            f"files are kept in {spec.folder}/superseded."
        )
    elif spec.checkpoint:
        log.info(f"Resuming from step {spec.checkpoint.step:,}.")


@dataclass
class _RunWriter:
    """Keeps a run folder up to date. Nothing is written before the first new step is taken."""

    spec: RunSpec
    dataset: Dataset
    held_out: Flags
    fingerprints: dict[str, str]
    every: float

    def __post_init__(self) -> None:
        self.folder, self.session = self.spec.folder, self.spec.session()
        self.claimed, self.due = False, -np.inf
        self.edited_copy: Location | None = None

    def save_if_due(self, _: Progress) -> None:
        if time.monotonic() >= self.due:
            with self.folder.best_effort() if self.claimed else nullcontext():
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
        final = FinalEvaluation(self.dataset, self.spec.recipe.settings, model, self.held_out)
        metrics = final.metrics(self.session.step)
        self.folder.write(files.FINDINGS_FILE, final.analysis(self.session).to_json())
        self.folder.write_table(files.BY_QUERY_FILE, final.by_query())
        self.folder.write(files.METRICS_FILE, json.dumps(metrics, indent=2).encode() + b"\n")
        self._write_model(model)  # last, since programs take it as the sign of a finished run
        self.folder.write_checksums(*files.DERIVED_FILES, model=model)
        self._save(model, "ended" if ended else "cut short")
        return metrics

    def _write_model(self, model: Model) -> None:
        """An edited file stays, unless training has gone on to another model."""
        saved = self.spec.checkpoint
        if self.edited_copy and saved and saved.model.to_json() == model.to_json():
            warn(files.edited_notice(self.folder))
            return
        if self.edited_copy:
            warn(f"{MODEL_FILE} had been edited. That file is now in {self.edited_copy}.")
        self.folder.write(MODEL_FILE, model.to_json())

    def _save(self, model: Model, state: Any) -> None:
        if not self.claimed:
            self._claim()
        spec, session = self.spec, self.session
        checkpoint = Checkpoint(
            recipe=spec.recipe.model_dump(),
            tables=DataPaths.of(spec.source),
            fingerprint=self.fingerprints,
            hashed_by=spec.hashed_by,
            state=state,
            model=model,
            journal=session.replay_log.to_bytes(),
            seconds=session.seconds.tobytes(),
        )
        self.folder.save(checkpoint)
        self.folder.write(files.HISTORY_FILE, delimited(session.history()))

    def _claim(self) -> None:
        self.spec.claim()
        if self.spec.checkpoint:
            if self.spec.has_edited_model():
                self.edited_copy = self.folder.back_up(MODEL_FILE)
            self.folder.write_checksums()  # of nothing, since the files are about to change
        self.folder.write(files.SETTINGS_FILE, self.spec.recipe.settings.to_json())
        for name, table in training_records(self.dataset, self.held_out):
            self.folder.write_table(name, table)
        self.folder.write_checksums(*_FIRST_FILES)
        self.claimed = True
