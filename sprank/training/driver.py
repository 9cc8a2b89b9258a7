"""Train a model, in memory or with a run folder that outlives any failure."""

import json
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sprank import splits
from sprank.data.arrays import Flags
from sprank.data.fingerprint import fingerprint
from sprank.dataset import Dataset, Placement, open_dataset
from sprank.errors import SprankError, Stopped
from sprank.evaluation.comparison import Comparison, Rules, compare
from sprank.files.faults import impatience
from sprank.model import MODEL_FILE, Model
from sprank.optim.search import step_limit
from sprank.scoring.metrics import METRICS
from sprank.settings import Settings
from sprank.store import run as files
from sprank.store.checkpoint import Checkpoint
from sprank.store.tables import Tables
from sprank.store.text import delimited
from sprank.training.diagnosis import badly_scaled, failed
from sprank.training.fitting import optimise
from sprank.training.preset import fit_quality
from sprank.training.resuming import Plan
from sprank.training.session import CutShort, Progress, Session
from sprank.training.start import starting_space

log = logging.getLogger("sprank")


@dataclass(frozen=True)
class Fit:
    model: Model
    ended: bool
    """False if `steps` cut the schedule short."""


def fit(dataset: Dataset, settings: Settings, training: Flags, session: Session) -> Fit:
    try:
        if settings.preset:
            return Fit(fit_quality(dataset, settings, training, session), ended=True)
        space = starting_space(dataset, settings, training)
        for doubt in badly_scaled(dataset, space.model, training):
            session.warn(doubt)
        model = optimise(dataset, settings, space, training, session)
        result = Fit(model, ended=settings.method != "gf1")  # gf1's schedule is as long as `steps`
    except CutShort:
        result = Fit(session.model, ended=False)
    if not settings.preset:
        for doubt in failed(settings, *session.losses, session.step, result.ended):
            session.warn(doubt)
    return result


def train(
    plan: Plan, placement: Placement, every: float, show: Callable[[Progress], None]
) -> Mapping[str, Any]:
    """Carry out a plan, with a checkpoint `every` so many seconds. Returns the metrics."""
    settings = plan.settings
    with open_dataset(plan.source, placement, settings.selections()) as dataset:
        digests = fingerprint(dataset.shards)
        plan.check_data(digests)
        if plan.checkpoint and (metrics := plan.finished_metrics()):
            ended = plan.checkpoint.state == "ended"
            why = "has ended its schedule" if ended else "is at --steps; a larger one continues it"
            log.info(f"Nothing to resume: {plan.folder} {why}.")
            return metrics
        held_out = splits.held_out(dataset, settings)
        run = _Run(plan, dataset, held_out, digests, every)
        run.session.listeners += [run.save_if_due, show]
        _announce(plan, dataset, held_out)
        try:
            return run.finish(fit(dataset, settings, ~held_out, run.session))
        except (Stopped, SprankError) as failure:
            run.rescue(failure)
            raise


def _announce(plan: Plan, dataset: Dataset, held_out: Flags) -> None:
    rows = dataset.catalog.rows
    log.info(
        f"Training on {(~held_out).sum():,} of {len(held_out):,} queries "
        f"({rows['nodes'].sum():,} nodes and {rows['labels'].sum():,} labels in all)."
    )
    if plan.checkpoint:
        log.info(f"Resuming from step {plan.checkpoint.step:,}.")


class _Run:
    """Keeps a run folder up to date. Nothing is written before the first new step is taken."""

    def __init__(
        self, plan: Plan, dataset: Dataset, held_out: Flags, digests: dict[str, str], every: float
    ) -> None:
        self.plan, self.folder, self.dataset = plan, plan.folder, dataset
        self.held_out, self.digests, self.every = held_out, digests, every
        stored = (plan.checkpoint.journal, plan.checkpoint.seconds) if plan.checkpoint else ()
        self.session = Session(step_limit(plan.settings), *stored)
        self.claimed, self.due = False, -np.inf

    def save_if_due(self, _: Progress) -> None:
        if time.monotonic() >= self.due:
            with self.folder.if_possible() if self.claimed else nullcontext():
                self._save(self.session.model, "running")
            self.due = time.monotonic() + self.every

    def rescue(self, failure: BaseException) -> None:
        """Save the steps since the last checkpoint, if that can still be done."""
        if self.claimed:  # a second claim could stop the driver that has taken over
            try:
                with impatience():
                    self._save(self.session.model, "running")
                log.info(f"Stopped at step {self.session.step:,}. Add --resume to go on.")
            except SprankError:
                if isinstance(failure, Stopped):  # else the first failure is the one to report
                    raise

    def finish(self, result: Fit) -> Mapping[str, Any]:
        self._save(result.model, "running")
        settings, held = self.plan.settings, bool(self.held_out.any())
        models = {"pagerank": Model(), "learned": result.model}
        chosen = self.held_out if held else ~self.held_out
        comparison = compare(self.dataset, models, chosen, Rules(settings.training_loss.margins))
        metrics = {
            "format": 1,
            "held_out": held,
            "steps": self.session.step,
            **comparison.summary(),
        }
        self.folder.write_table(files.BY_QUERY_FILE, _by_query(comparison))
        self.folder.write(files.METRICS_FILE, json.dumps(metrics, indent=2).encode() + b"\n")
        self.folder.write(MODEL_FILE, result.model.to_json())
        self._save(result.model, "ended" if result.ended else "cut short")
        return metrics

    def _save(self, model: Model, state: Any) -> None:
        if not self.claimed:
            self._claim()
        plan, session = self.plan, self.session
        checkpoint = Checkpoint(
            settings=plan.settings,
            tables=Tables.of(plan.source),
            fingerprint=self.digests,
            state=state,
            model=model,
            journal=session.journal.to_bytes(),
            seconds=session.seconds.tobytes(),
        )
        self.folder.save(checkpoint)
        self.folder.write(files.HISTORY_FILE, delimited(session.history()))

    def _claim(self) -> None:
        self.plan.claim()
        self.folder.write(files.SETTINGS_FILE, self.plan.settings.to_json())
        catalog = self.dataset.catalog
        split = {
            "query": catalog.queries,
            "held_out": self.held_out,
            "nodes": catalog.rows["nodes"],
        }
        self.folder.write_table(files.QUERIES_FILE, pa.table(split))
        self.claimed = True


def _by_query(comparison: Comparison) -> pa.Table:
    columns = {
        f"{name} {metric}": pa.array(column, mask=np.isnan(column))
        for name, table in comparison.tables.items()
        for metric, column in zip(METRICS, table.T, strict=True)
    }
    return pa.table({"query": comparison.queries, **columns})
