"""Train a model with a run folder, which outlives any failure."""

import json
import logging
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sprank.arrays import Flags
from sprank.errors import SprankError, Stopped
from sprank.graphs.dataset import Dataset, Placement, open_dataset
from sprank.graphs.fingerprint import fingerprint
from sprank.model import MODEL_FILE, Model
from sprank.ranking.comparison import Comparison, compare
from sprank.storage.faults import impatience
from sprank.tables.writing import delimited
from sprank.training import folder as files
from sprank.training import splits
from sprank.training.checkpoint import Checkpoint
from sprank.training.findings import find
from sprank.training.origins import Tables
from sprank.training.resuming import Intent
from sprank.training.session import Progress, Session

log = logging.getLogger("sprank")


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
    digests = fingerprint(dataset, intent.hashed_by)
    intent.check_data(digests)
    if intent.checkpoint and (metrics := intent.finished_metrics()):
        ended = intent.checkpoint.state == "ended"
        why = "has ended its schedule" if ended else "is at --steps; a larger one continues it"
        log.info(f"Nothing to resume: {intent.folder} {why}.")
        return metrics
    held_out = splits.held_out(dataset, intent.recipe.settings)
    keeper = _Keeper(intent, dataset, held_out, digests, every)
    keeper.session.listeners.append(keeper.save_if_due)
    watch(keeper.session)
    _announce(intent, dataset, held_out)
    try:
        return keeper.finish(*intent.recipe.fit(dataset, ~held_out, keeper.session))
    except (Stopped, KeyboardInterrupt, SprankError, MemoryError) as failure:
        keeper.rescue(failure)
        raise


def _announce(intent: Intent, dataset: Dataset, held_out: Flags) -> None:
    nodes = len(dataset.network.nodes) if dataset.network else dataset.sizes.sum()
    log.info(
        f"Training on {(~held_out).sum():,} of {len(held_out):,} queries "
        f"({nodes:,} nodes and {dataset.catalog.rows['labels'].sum():,} labels in all)."
    )
    if intent.obstacle:
        log.warning(
            f"{intent.obstacle} Today's recipe goes on from its best weights, and the run's files "
            f"are kept in {intent.folder}/superseded."
        )
    elif intent.checkpoint:
        log.info(f"Resuming from step {intent.checkpoint.step:,}.")


@dataclass
class _Keeper:
    """Keeps a run folder up to date. Nothing is written before the first new step is taken."""

    intent: Intent
    dataset: Dataset
    held_out: Flags
    digests: dict[str, str]
    every: float

    def __post_init__(self) -> None:
        self.folder, self.session = self.intent.folder, self.intent.session()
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

    def finish(self, model: Model, ended: bool) -> Mapping[str, Any]:
        self._save(model, "running")
        settings, held = self.intent.recipe.settings, bool(self.held_out.any())
        rules = replace(settings.rules(), pagerank=splits.affordable_pagerank(self.dataset))
        cut = {"pagerank_hops": splits.VAST_HOPS} if rules.pagerank.hops else {}
        if cut:
            log.info(
                f"The network is vast, so this run compares with PageRank cut after "
                f"{splits.VAST_HOPS} hops. `evaluate` walks it to its end."
            )
        models = {"pagerank": rules.pagerank, "learned": model}
        queries = self.held_out if held else ~self.held_out
        chosen = splits.affordable(self.dataset, queries, models.values())
        comparison = compare(self.dataset, models, chosen, rules)
        metrics = {
            "format": 1,
            "held_out": held,
            "steps": self.session.step,
            **comparison.summary(),
            **cut,
            **({"metric": settings.metric} if settings.metric else {}),
        }
        found = find(self.dataset, settings, self.session, model, ~self.held_out, comparison)
        self.folder.write(files.FINDINGS_FILE, found.to_json())
        self.folder.write_table(files.BY_QUERY_FILE, _by_query(comparison))
        self.folder.write(files.METRICS_FILE, json.dumps(metrics, indent=2).encode() + b"\n")
        self.folder.write(MODEL_FILE, model.to_json())
        self._save(model, "ended" if ended else "cut short")
        return metrics

    def _save(self, model: Model, state: Any) -> None:
        if not self.claimed:
            self._claim()
        intent, session = self.intent, self.session
        checkpoint = Checkpoint(
            recipe=intent.recipe.model_dump(),
            tables=Tables.of(intent.source),
            fingerprint=self.digests,
            hashed_by=intent.hashed_by,
            state=state,
            model=model,
            journal=session.journal.to_bytes(),
            seconds=session.seconds.tobytes(),
        )
        self.folder.save(checkpoint)
        self.folder.write(files.HISTORY_FILE, delimited(session.history()))

    def _claim(self) -> None:
        self.intent.claim()
        self.folder.write(files.SETTINGS_FILE, self.intent.recipe.settings.to_json())
        catalog = self.dataset.catalog
        split = {
            "query": catalog.queries,
            "held_out": self.held_out,
            "nodes": catalog.own_rows,
        }
        self.folder.write_table(files.QUERIES_FILE, pa.table(split))
        self.claimed = True


def _by_query(comparison: Comparison) -> pa.Table:
    columns = {
        f"{name} {metric}": pa.array(column, mask=np.isnan(column))
        for name, table in comparison.tables.items()
        for metric, column in zip(comparison.rules.columns, table.T, strict=True)
    }
    return pa.table({"query": comparison.queries, **columns})
