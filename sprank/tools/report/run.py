"""What a run folder holds, read and checked."""

from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np
import pyarrow as pa
from pyarrow import csv
from pydantic import ConfigDict, Field, model_validator

from sprank.arrays import Floats
from sprank.errors import InputError
from sprank.model import MODEL_FILE, Model
from sprank.ranking.metrics import HEADLINE, Metric, family
from sprank.storage import Location
from sprank.storage.records import Versioned
from sprank.training import folder as files
from sprank.training.findings import Contrast, Findings, PairedTest
from sprank.training.settings import Settings

_MODELS = "pagerank", "learned"


def side_of(test: PairedTest, lower_is_better: bool = False) -> str:
    """`better`, `worse`, or nothing where chance could explain the difference."""
    if test.p is None or test.p >= Metrics.level:
        return ""
    return "better" if (test.difference > 0) != lower_is_better else "worse"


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
    pagerank_hops: int | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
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

    def hinge(self) -> Contrast | None:
        before, after = self.means("loss")
        if before is None or after is None or "loss" not in self.tests["learned"]:
            return None
        return Contrast(other=before, learned=after, test=self.tests["learned"]["loss"])

    @property
    def family(self) -> str:
        return family(self.models.get("learned", ()))

    def side(self, metric: str) -> str:
        return side_of(self.tests["learned"][metric])

    def dissent(self) -> dict[str, list[str]]:
        """By side, the metrics that clearly say something else than the headline."""
        cuts = self.compared()
        sides = (side for side in ("better", "worse") if side != self.side(self.headline))
        return {s: found for s in sides if (found := [m for m in cuts if self.side(m) == s])}


@dataclass(frozen=True)
class Change:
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
    changes: list[Change]
    cut_short: bool

    @classmethod
    def read(cls, location: Location) -> Self:
        if not location.is_folder() or not (location / files.SETTINGS_FILE).exists():
            raise InputError(
                f"{location} is not a run: that is a folder with a {files.SETTINGS_FILE}. "
                "Give the --out of `sprank train`."
            )
        settings = Settings.from_json(
            (location / files.SETTINGS_FILE).read(), location / files.SETTINGS_FILE
        )
        folder = files.RunFolder(location)
        saved = folder.newest()
        model = Model.load(location) if (location / MODEL_FILE).exists() else None
        metrics = _metrics(location / files.METRICS_FILE) if model else None
        if saved and (not metrics or saved.step != metrics.steps):  # stale files of a resumed run
            model, metrics = saved.model, None
        history = _history(location / files.HISTORY_FILE)
        findings = _findings(location / files.FINDINGS_FILE, metrics.steps) if metrics else None
        changes = _changes(folder, metrics.headline) if metrics else []
        cut_short = saved is not None and saved.state == "cut short"
        return cls(location.name, settings, history, model, metrics, findings, changes, cut_short)


def _metrics(file: Location) -> Metrics | None:
    return Metrics.from_json(file.read(), file) if file.exists() else None


def _findings(file: Location, steps: int) -> Findings | None:
    found = Findings.from_json(file.read(), file) if file.exists() else None
    return found if found and found.steps == steps else None


def _history(file: Location) -> History | None:
    if not file.exists():
        return None
    names, content = ["step", "run", "loss", "best_loss", "seconds"], file.read()
    wanted = csv.ConvertOptions(
        include_columns=names, column_types=dict.fromkeys(names, pa.float64())
    )
    try:
        table = csv.read_csv(pa.BufferReader(content), convert_options=wanted)
    except pa.ArrowException as error:
        raise InputError(f"{file} is damaged: {error}") from None
    steps, *columns = (column.to_numpy() for column in table.columns)
    if not len(steps) or (steps != np.arange(len(steps))).any() or not np.isfinite(columns).all():
        raise InputError(f"{file} is damaged: it needs a full row of numbers for every step.")
    return History(*columns)


def _changes(folder: files.RunFolder, metric: str) -> list[Change]:
    """Of the queries that have labels, the largest first."""
    table = folder.read_table(files.BY_QUERY_FILE)
    types = {"query": pa.string()} | {f"{model} {metric}": pa.float64() for model in _MODELS}
    try:
        table = table.select(list(types)).cast(pa.schema(types)).drop_null()
        changes = (Change(*row.values()) for row in table.to_pylist())
        return sorted(changes, key=lambda change: (-abs(change.gain), change.query))
    except (KeyError, ValueError, pa.ArrowException) as error:
        raise InputError(f"{folder.location / files.BY_QUERY_FILE} is damaged: {error}") from None
