"""How the preset and its rivals are trained and measured on each set."""

import json
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from jobs.public import rivals
from jobs.public.commands import ONE_CORE, evaluate, sprank
from jobs.public.network import Network
from jobs.public.results import Row, Wanted
from jobs.public.shop import Shop

_TOP = 20


@dataclass(frozen=True)
class Folds:
    """Queries with graphs of their own, each tested once in five folds."""

    metrics: tuple[str, ...] = ("ndcg@10",)
    files = "nodes.parquet", "edges.parquet", "labels.parquet"

    def rows(self, data: Path, out: Path, wanted: Wanted) -> Iterator[Row]:
        names = ["preset"] if wanted.preset else []
        if wanted.rivals:
            names += ["pagerank", "lightgbm", "lightgbm+pagerank"]
        flags = "--folds", 5, "--rankers", ",".join(names), "--metric", self.metrics[0]
        sprank("experiment", data, "--out", out, *flags, *ONE_CORE)
        results = json.loads((out / "results.json").read_text())
        for name in names:
            yield Row(name, results["models"][name], results["costs"][name]["seconds"])


@dataclass(frozen=True)
class HeldOut:
    """A network to train and choose on, and another with the test's labels."""

    metrics: tuple[str, ...]
    choose_by: str
    rivals: rivals.Rivals
    build: tuple[str, ...] = ()
    """The shape and flags for `sprank build`; none if the set is two networks already."""
    unjudged: str = "zero"

    @property
    def files(self) -> tuple[str, ...]:
        if self.build:
            return f"{self.build[0]}.parquet", "test.parquet"
        tables = "nodes", "edges", "seeds", "labels"
        return tuple(f"{part}/{name}.parquet" for part in ("train", "test") for name in tables)

    def rows(self, data: Path, out: Path, wanted: Wanted) -> Iterator[Row]:
        train, test, labels = data / "train", data / "test", data / "test/labels.parquet"
        if self.build:
            sprank("build", data / self.files[0], "--out", out, "--shape", *self.build)
            train, test, labels = out / "train", out / "all", data / "test.parquet"
        if wanted.preset:
            yield self._preset(train, test, labels, out, wanted.preset_ranking)
        if wanted.rivals:
            yield from self._rivals(Network(train), Network(test), labels, out)

    def _preset(self, train: Path, test: Path, labels: Path, out: Path, rank: bool) -> Row:
        run, began = out / "run", time.perf_counter()
        flags = "--preset", "quality", "--test-share", 0, "--metric", self.choose_by
        sprank("train", train, "--out", run, *flags, *ONE_CORE)
        seconds = time.perf_counter() - began
        if rank:
            sprank("rank", test, run, "--top", _TOP, "--out", out / "preset.parquet", *ONE_CORE)
        return Row("preset", self._measure(test, labels, run), seconds)

    def _rivals(self, train: Network, test: Network, labels: Path, out: Path) -> Iterator[Row]:
        began, among = time.perf_counter(), labels if self.unjudged == "skip" else None
        for rival in self.rivals(train, self.choose_by):
            seconds, file = time.perf_counter() - began, out / f"{rival.name}.parquet"
            test.ranking(rival.on(test), _TOP, among=among).to_parquet(file)
            yield Row(rival.name, self._measure(test.folder, labels, file), seconds, rival.settings)
            began = time.perf_counter()

    def _measure(self, test: Path, labels: Path, ranker: Path) -> dict[str, float]:
        flags = "--labels", labels, "--unjudged", self.unjudged, "--queries", "all"
        return evaluate(test, [ranker], self.metrics, *flags)[0]


_AT_20 = "recall@20", "ndcg@20"
TRIALS: dict[str, Folds | HeldOut | Shop] = {
    "cf": Folds(),
    "wikispeedia": Folds(),
    "2wiki": HeldOut(("recall@2", "recall@5"), "recall@5", rivals.for_passages),
    "gowalla": HeldOut(_AT_20, "ndcg@20", rivals.for_interactions, ("interactions",)),
    "citeulike": HeldOut(
        ("hit@10", "ndcg@10"), "ndcg@10", rivals.for_interactions, ("interactions",), "skip"
    ),
    "movielens": Shop(),
    "movielens-time": Shop(),
    "collegemsg": HeldOut(_AT_20, "recall@20", rivals.for_links, ("links", "--undirected")),
}
