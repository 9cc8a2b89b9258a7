"""Measure models on the same queries, and compare each with the first."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np

from sprank import progress
from sprank.arrays import Flags, Floats, Ints, groups_of
from sprank.datasets.batch import Batch, Judged
from sprank.datasets.dataset import Dataset
from sprank.engines import open_engines
from sprank.engines.interface import Engine, Ranking
from sprank.engines.losses import Loss, Margins
from sprank.engines.order import ROUNDING
from sprank.engines.score_warnings import ScoreWarnings
from sprank.engines.scores import rounds_for
from sprank.errors import InputError
from sprank.evaluation.metrics import MRR, USUAL, Grades, Metric, paired_test
from sprank.messages import option
from sprank.model import Model
from sprank.model.space import RANKING_TOLERANCE, Space
from sprank.options import Unjudged
from sprank.workers.seam import Shards, each

JUDGED_DEPTH = 10
JUDGED = f"judged@{JUDGED_DEPTH}"
"""The share of the first rows that have a label. It measures the labels, and is no `Metric`."""
TIED = "tied"
"""1 where a query's one answer ties with another node, so that ids decide its metrics."""
_LIKELY_MRR = replace(MRR, cut=1000)
"""MRR reads no further than the first relevant node, which is mostly among so many rows."""
_ROWS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Rules:
    margins: Margins = field(default_factory=Margins)
    unjudged: Unjudged | None = None
    """None leaves it to the data."""
    metrics: tuple[Metric, ...] = USUAL
    tolerance: float | None = None
    with_judged: bool = False
    """Whether a further column has the judged share of the top ten."""
    with_tied: bool = False
    """Whether a last column is `TIED`."""
    top: int = 0
    """How many of each query's best nodes are kept, judged or not."""

    def on(self, dataset: Dataset) -> "Rules":
        return replace(self, unjudged=dataset.unjudged(self.unjudged))

    @property
    def columns(self) -> tuple[str, ...]:
        checks = [JUDGED] * self.with_judged + [TIED] * self.with_tied
        return "loss", *map(str, self.metrics), *checks

    @property
    def depth(self) -> int | None:
        """The rows of a query that the deepest metric reads. None for all."""
        depths = [metric.depth or 0 for metric in self.metrics]
        if self.with_judged:
            depths.append(JUDGED_DEPTH)
        return max([self.top, *depths]) if all(depths) else None

    @property
    def first_depth(self) -> int | None:
        """The rows that settle most queries, with one more to show a tie."""
        metrics = tuple(_LIKELY_MRR if metric == MRR else metric for metric in self.metrics)
        depth = replace(self, metrics=metrics).depth
        return depth and depth + 1

    def metrics_of(self, ranking: Ranking, judged: Judged) -> Floats:
        """[query of the batch, metric]. A query without rows has 0."""
        found = Grades(ranking.grades, ranking.starts)
        ideal = Grades(judged.every_grade, judged.every_start)
        return np.column_stack([metric(found, ideal) for metric in self.metrics])


class Measured(NamedTuple):
    """A row for each query."""

    table: Floats
    """The columns of the rules."""
    top: Ints
    """The best nodes, padded with -1. It has no columns if they are not known."""

    @classmethod
    def without_top(cls, table: Floats) -> Self:
        return cls(table, np.empty((len(table), 0), np.int64))


def top_nodes(nodes: Ints, starts: Ints, count: int) -> Ints:
    """`Measured.top`, from each query's nodes in the order of their ranks."""
    rows = starts[:-1, None] + np.arange(count)
    return np.append(nodes, -1)[np.where(rows < starts[1:, None], rows, -1)]


def judged_share(ranking: Ranking, batch: Batch) -> Floats:
    """By query of the batch, for a ranking that has the unjudged nodes too. 0 without rows."""
    top, size = ranking.best(JUDGED_DEPTH), len(batch.nodes)
    queries = groups_of(top.starts)
    judged = groups_of(batch.judged.starts) * size + batch.judged_rows()
    found = np.bincount(queries, np.isin(queries * size + top.nodes, judged), len(batch.queries))
    return np.asarray(found / np.maximum(np.diff(top.starts), 1))


def tied_answers(ranking: Ranking, answers: Ranking) -> Flags:
    """By query of the batch, whether a row that is not relevant has a relevant answer's score."""
    count, query, found = len(ranking.starts) - 1, groups_of(ranking.starts), answers.grades > 0
    scores = np.full(count, np.nan)
    scores[groups_of(answers.starts)[found]] = answers.scores[found]
    ties = (ranking.grades <= 0) & np.isclose(ranking.scores, scores[query], ROUNDING, 0)
    return np.bincount(query[ties], minlength=count) > 0


@dataclass
class Evaluator:
    """Measures the models of one space on fixed queries."""

    engines: Shards[list[Engine]]
    chosen: Flags
    labelled: Flags
    rules: Rules
    warnings: ScoreWarnings = field(default_factory=ScoreWarnings)
    top: Ints = field(default_factory=lambda: np.empty((0, 0), np.int64))
    """By chosen query. Like the warnings, it is of the last call."""

    def __call__(self, phi: Floats) -> Floats:
        """[query of the data set, column]: NaN outside the chosen, and for unlabelled metrics."""
        table, self.warnings = (
            np.zeros((len(self.labelled), len(self.rules.columns))),
            ScoreWarnings(),
        )
        self.top, chosen = np.zeros((self.chosen.sum(), self.rules.top), np.int64), self.chosen
        for numbers, values, top, own in each(self.engines, _measure, phi, chosen, self.rules):
            table[numbers], self.warnings = values, self.warnings + own
            self.top[np.flatnonzero(chosen).searchsorted(numbers)] = top
        table[~self.chosen] = table[~self.labelled, 1:] = np.nan
        return table


def _measure(
    engine: Engine, phi: Floats, chosen: Flags, rules: Rules
) -> tuple[Ints, Floats, Ints, ScoreWarnings]:
    batch, queries = engine.batch, np.flatnonzero(chosen[engine.batch.numbers])
    skips = rules.unjudged == "skip"
    scored = engine.score(queries, phi, RANKING_TOLERANCE, skips, rules.first_depth)
    metrics, tied = _metrics_and_ties(engine, phi, scored.ranking, rules)
    columns = [scored.losses, metrics[queries]]
    whole, depth = scored.ranking, max(rules.top, JUDGED_DEPTH * rules.with_judged)
    if skips and depth:
        whole = engine.score(queries, phi, RANKING_TOLERANCE, False, depth).ranking
    if rules.with_judged:
        columns.append(judged_share(whole, batch)[queries])
    if rules.with_tied:
        columns.append(tied[queries].astype(float))
    top = top_nodes(whole.nodes, whole.starts, rules.top)[queries]
    return batch.numbers[queries], np.column_stack(columns), top, scored.warnings


def _metrics_and_ties(
    engine: Engine, phi: Floats, first: Ranking, rules: Rules
) -> tuple[Floats, Flags]:
    """By query of the batch. One is scored again if its `first` rows leave either in doubt."""
    batch, skips, sizes = engine.batch, rules.unjudged == "skip", np.diff(first.starts)

    def ties_in(ranking: Ranking) -> Flags:
        return tied_answers(ranking, ranking) if rules.with_tied else np.zeros(len(sizes), bool)

    metrics, tied = rules.metrics_of(first, batch.judged), ties_in(first)
    inner = first.best(rules.first_depth and rules.first_depth - 1)
    cut_off = np.flatnonzero((sizes == rules.first_depth) & (np.diff(batch.judged.starts) > 0))
    cut_off = np.setdiff1d(cut_off, groups_of(inner.starts)[inner.grades > 0])
    if MRR in rules.metrics:
        step = max(_ROWS_AT_ONCE // max(len(batch.nodes), 1), 8)
        for own in (cut_off[at : at + step] for at in range(0, len(cut_off), step)):
            whole = engine.score(own, phi, RANKING_TOLERANCE, skips).ranking
            metrics[own], tied[own] = (
                rules.metrics_of(whole, batch.judged)[own],
                ties_in(whole)[own],
            )
    elif rules.with_tied:
        last = first.starts[cut_off + 1] - 1
        own = cut_off[first.scores[last] == first.scores[last - 1]]
        tied |= tied_answers(first, engine.score(own, phi, RANKING_TOLERANCE, True).ranking)
    return metrics, tied


@contextmanager
def open_evaluator(
    dataset: Dataset, space: Space, chosen: Flags, rules: Rules, loss: Loss | None = None
) -> Iterator[Evaluator]:
    """By default the loss is the hinge: over the labels alone, where they can make pairs."""
    rules = rules.on(dataset)
    zeros = rules.unjudged == "zero" and dataset.implicit_negatives
    loss = loss or Loss("hinge", rules.margins, "zero" if zeros else "skip")
    with open_engines(dataset, space, loss, chosen) as engines:
        yield Evaluator(engines, chosen, dataset.labelled, rules)


def measure(
    dataset: Dataset, model: Model, chosen: Flags, rules: Rules, name: str = "the model"
) -> Floats:
    """[chosen query, column]."""
    return measure_with_top(dataset, model, chosen, rules, name).table


def measure_with_top(
    dataset: Dataset, model: Model, chosen: Flags, rules: Rules, name: str = "the model"
) -> Measured:
    space, numbers = Space(model, tolerance=rules.tolerance), np.flatnonzero(chosen)
    table, warnings = np.zeros((len(chosen), len(rules.columns))), ScoreWarnings()
    rounds, done = rounds_for(dataset.work[chosen]), 0
    top = np.zeros((len(numbers), rules.top), np.int64)
    with (
        progress.task(f"Measuring {name}") as task,
        open_evaluator(dataset, space, chosen, rules) as evaluator,
    ):
        for first in range(rounds):
            task.advance(done, len(numbers), "queries")
            own = numbers[first::rounds]  # a range of queries would leave some workers idle
            part = replace(evaluator, chosen=np.isin(np.arange(len(chosen)), own))
            table[own] = part(space.start)[own]
            warnings, done = warnings + part.warnings, done + len(own)
            top[first::rounds] = part.top
    warnings.emit(model)
    return Measured(table[chosen], top)


def _nothing_relevant(batch: Batch) -> Flags:
    """The queries that have labels, none of them above 0."""
    judged = batch.judged
    best = np.append(judged.every_grade, 0)[judged.every_start[:-1]]
    return (best <= 0) & (np.diff(judged.every_start) > 0)


@dataclass(frozen=True)
class Comparison:
    queries: list[str]
    tables: Mapping[str, Floats]
    """For each model, [query, column of the rules]; NaN where one does not apply."""
    rules: Rules
    nothing_relevant: int

    def with_unanswered(self, queries: Sequence[str]) -> "Comparison":
        """With more queries, for which nothing is ranked: they have metrics of 0, and no loss."""
        rows = np.zeros((len(queries), len(self.rules.columns)))
        rows[:, 0] = np.nan
        tables = {name: np.vstack([table, rows]) for name, table in self.tables.items()}
        return replace(self, queries=[*self.queries, *queries], tables=tables)

    def summary(self) -> dict[str, Any]:
        """What `evaluate --json` prints."""
        (baseline, first), *others = self.tables.items()
        columns = [column for column in self.rules.columns if column not in (JUDGED, TIED)]
        means = {name: _means(table, self.rules.columns) for name, table in self.tables.items()}
        shares = {name: own[JUDGED] for name, own in means.items() if JUDGED in own}
        means = {name: {column: own[column] for column in columns} for name, own in means.items()}
        without_labels = int(np.isnan(first[:, 1]).sum())
        return {
            "models": means,
            "baseline": baseline,
            "tests": {name: _tests(table, first, columns) for name, table in others},
            "queries": len(self.queries),
            "queries_with_labels": len(self.queries) - without_labels,
            "queries_without_labels": without_labels,
            "queries_with_nothing_relevant": self.nothing_relevant,
            "unjudged": self.rules.unjudged,
            "margin": str(self.rules.margins),
            **({JUDGED: shares} if shares else {}),
        }


def comparison_of(
    dataset: Dataset, tables: Mapping[str, Floats], chosen: Flags, rules: Rules
) -> Comparison:
    queries = list(compress(dataset.queries, chosen))
    without_relevant = int(dataset.by_query(_nothing_relevant)[chosen].sum())
    return Comparison(queries, tables, rules.on(dataset), without_relevant)


def absent_grades(dataset: Dataset, margins: Margins) -> Iterator[str]:
    """A warning for each grade that has a margin of its own, but that no label has."""
    if named := {grade for pair, _ in margins.by_grades for grade in pair}:
        present = np.concatenate(each(dataset.shards, _distinct_grades)).tolist()
        for grade in sorted(named.difference(present, [0])):
            yield f"{option('margin')} names the grade {grade:g}, which no label has."


def _distinct_grades(batch: Batch) -> Floats:
    return np.unique(batch.judged.every_grade)


def require_labels(labelled: Flags) -> None:
    if not labelled.any():
        raise InputError("None of the queries to evaluate has a label. Check the query ids.")


def _means(table: Floats, names: Sequence[str]) -> dict[str, float | None]:
    columns = (column[~np.isnan(column)] for column in table.T)
    return {m: float(c.mean()) if len(c) else None for m, c in zip(names, columns, strict=True)}


def _tests(
    table: Floats, baseline: Floats, names: Sequence[str]
) -> dict[str, dict[str, float | None]]:
    known = ~np.isnan(table + baseline)
    return {
        metric: paired_test(table[known[:, i], i], baseline[known[:, i], i])
        for i, metric in enumerate(names)
        if known[:, i].any()
    }
