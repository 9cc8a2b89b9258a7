"""What a run folder holds, read and checked."""

from dataclasses import dataclass
from typing import ClassVar, Literal, Self, TypeVar

import numpy as np
import pyarrow as pa
from pyarrow import csv
from pydantic import ConfigDict, Field, model_validator

from sprank.arrays import Floats
from sprank.errors import InputError
from sprank.evaluation.metrics import HEADLINE, Metric, family
from sprank.messages import option, phrase
from sprank.model import MODEL_FILE, Model
from sprank.run_folder import folder as files
from sprank.run_folder.final_evaluation import Contrast, Findings, PairedTest
from sprank.storage import Location
from sprank.storage.records import Record, Versioned
from sprank.training.settings import Settings

_MODELS = "pagerank", "learned"
_Record = TypeVar("_Record", bound=Versioned)


def verdict(test: PairedTest, lower_is_better: bool = False) -> str:
    """`better`, `worse`, or nothing where chance could explain the difference."""
    if test.p is None or test.p >= Metrics.level:
        return ""
    return "better" if (test.difference > 0) != lower_is_better else "worse"


class Rival(Record):
    means: dict[str, float | None]
    tests: dict[str, PairedTest]
    """Of the learned model less this rival."""


class Rp3BetaChoice(Record):
    alpha: float
    beta: float
    chosen_on: int


class Coverage(Record):
    """By ranker, the share of the items that is in the top of any of so many queries."""

    top: int
    items: int
    queries: int
    shares: dict[str, float]


class Metrics(Versioned):
    """The part of metrics.json that the page shows."""

    model_config = ConfigDict(extra="ignore")
    level: ClassVar = 0.05

    headline: str = Field(str(HEADLINE), alias="metric")
    """The metric by which the verdict goes, and by which queries gain or lose."""
    held_out: bool
    steps: int
    models: dict[str, dict[str, float | None]]
    tests: dict[str, dict[str, PairedTest]]
    queries: int
    queries_without_labels: int
    queries_with_nothing_relevant: int
    unjudged: Literal["skip", "zero"]
    margin: str
    baseline: Literal["pagerank"]
    pagerank_hops: int | None = None
    rivals: dict[str, Rival] = Field(default_factory=dict)
    rp3beta: Rp3BetaChoice | None = None
    coverage: Coverage | None = None
    """These two are only for interactions."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if list(self.models) != list(_MODELS) or len({tuple(m) for m in self.models.values()}) > 1:
            raise ValueError("it lacks some of the means of PageRank and the learned model")
        if "learned" not in self.tests:
            raise ValueError("it lacks the learned model's tests")
        for metric in self.tests["learned"]:
            if None in self.means(metric):
                raise ValueError(f"it lacks the means of {metric!r}")
            if metric != "loss":
                Metric.parse(metric)
        return self

    def means(self, metric: str) -> list[float | None]:
        """PageRank's, then the learned model's."""
        return [self.models.get(model, {}).get(metric) for model in _MODELS]

    def compared(self) -> dict[str, PairedTest]:
        return {metric: test for metric, test in self.tests["learned"].items() if metric != "loss"}

    def against(self, name: str) -> Contrast | None:
        """By the headline metric. None if the run has no such rival."""
        if not (rival := self.rivals.get(name)):
            return None
        other, learned = rival.means.get(self.headline), self.means(self.headline)[1]
        if other is None or learned is None or self.headline not in rival.tests:
            return None
        return Contrast(other=other, learned=learned, test=rival.tests[self.headline])

    def hinge(self) -> Contrast | None:
        before, after = self.means("loss")
        if before is None or after is None or "loss" not in self.tests["learned"]:
            return None
        return Contrast(other=before, learned=after, test=self.tests["learned"]["loss"])

    @property
    def family(self) -> str:
        return family(self.models.get("learned", ()))

    def verdict(self, metric: str) -> str:
        return verdict(self.tests["learned"][metric])

    def dissent(self) -> dict[str, list[str]]:
        """By side, the metrics that clearly say something else than the headline."""
        cuts = self.compared()
        sides = (side for side in ("better", "worse") if side != self.verdict(self.headline))
        return {s: found for s in sides if (found := [m for m in cuts if self.verdict(m) == s])}


@dataclass(frozen=True)
class QueryChange:
    """One query's headline metric."""

    query: str
    pagerank: float
    learned: float

    @property
    def gain(self) -> float:
        return self.learned - self.pagerank


@dataclass(frozen=True)
class History:
    """One value for each step, from step 0."""

    run: Floats
    loss: Floats
    best_loss: Floats
    seconds: Floats


@dataclass(frozen=True)
class RunFiles:
    folder: str
    """Its name alone."""
    settings: Settings
    history: History | None
    model: Model | None
    metrics: Metrics | None
    """None while the run is unfinished."""
    findings: Findings | None
    """None also where an earlier release finished the run."""
    changes: list[QueryChange]
    cut_short: bool
    model_is_edited: bool

    @classmethod
    def read(cls, location: Location) -> Self:
        if not location.is_folder() or not (location / files.SETTINGS_FILE).exists():
            raise InputError(
                f"{location} is not a run: that is a folder with a {files.SETTINGS_FILE}. "
                f"Give the {option('out')} of {phrase('`sprank train`', 'a fit')}."
            )
        folder = files.RunFolder(location)
        settings = Settings.from_json(
            folder.read(files.SETTINGS_FILE), location / files.SETTINGS_FILE
        )
        saved = folder.newest()
        model = Model.load(location) if (location / MODEL_FILE).exists() else None
        metrics = _record(Metrics, location / files.METRICS_FILE) if model else None
        if saved and (not metrics or saved.step != metrics.steps):  # stale files of a resumed run
            model, metrics = saved.model, None
        findings, changes, edited = None, [], False
        if metrics and model:
            found = _record(Findings, location / files.FINDINGS_FILE)
            findings = found if found and found.steps == metrics.steps else None
            changes, edited = _changes(folder, metrics.headline), folder.is_edited(model, saved)
        history = _history(folder)
        folder.verify(*(files.DERIVED_FILES if metrics else [files.SETTINGS_FILE]))
        cut_short = saved is not None and saved.state == "cut short"
        results = metrics, findings, changes, cut_short, edited
        return cls(location.name, settings, history, model, *results)


def _record(kind: type[_Record], file: Location) -> _Record | None:
    return kind.from_json(file.read(), file) if file.exists() else None


def _history(folder: files.RunFolder) -> History | None:
    if not (file := folder.location / files.HISTORY_FILE).exists():
        return None
    names, content = ["step", "run", "loss", "best_loss", "seconds"], file.read()
    wanted = csv.ConvertOptions(
        include_columns=names, column_types=dict.fromkeys(names, pa.float64())
    )
    try:
        table = csv.read_csv(pa.BufferReader(content), convert_options=wanted)
    except pa.ArrowException as error:
        raise folder.damaged(file.name, error) from None
    steps, *columns = (column.to_numpy() for column in table.columns)
    if not len(steps) or (steps != np.arange(len(steps))).any() or not np.isfinite(columns).all():
        raise folder.damaged(file.name, "it needs a full row of numbers for every step")
    return History(*columns)


def _changes(folder: files.RunFolder, metric: str) -> list[QueryChange]:
    """Of the queries that have labels, the largest first."""
    types = {"query": pa.string()} | {f"{model} {metric}": pa.float64() for model in _MODELS}
    table = folder.read_table(files.BY_QUERY_FILE, pa.schema(types)).drop_null()
    changes = (QueryChange(*row.values()) for row in table.to_pylist())
    return sorted(changes, key=lambda change: (-abs(change.gain), change.query))
