"""Measure models on the same queries, and compare each with the first."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from sprank.data.arrays import Flags
from sprank.data.graphs import Graphs, Shard
from sprank.dataset import Dataset
from sprank.errors import InputError
from sprank.model import Model
from sprank.ranking import finite, warn_of_unweighted
from sprank.scoring.margins import Margins
from sprank.scoring.metrics import METRICS, best_first, ndcg, paired_test, tied
from sprank.scoring.oracle import Loss, query_losses
from sprank.scoring.space import RANKING_TOLERANCE, Space
from sprank.scoring.walker import Walker
from sprank.walk.layout import Floats, Ints
from sprank.workers import Shards

Unjudged = Literal["skip", "zero"]


@dataclass(frozen=True)
class Rules:
    margins: Margins = field(default_factory=Margins)
    unjudged: Unjudged = "skip"


def query_ndcg(graphs: Graphs, scores: Floats, unjudged: Unjudged) -> Floats:
    """[query, cut], from the scores of the judged nodes (`skip`) or of every node (`zero`)."""
    judged, starts, rows = graphs.judged, graphs.starts, graphs.judged_rows()
    if unjudged == "skip":
        grades, text_order, starts = judged.grades, graphs.text_order[rows], judged.starts
    else:
        grades, text_order = np.zeros(len(scores)), graphs.text_order
        grades[rows] = judged.grades
    order = best_first(scores, text_order, starts)
    return ndcg(grades[order], starts, judged.every_grade, judged.every_start)


class _Batch:
    def __init__(self, graphs: Graphs, space: Space, chosen: Flags, rules: Rules) -> None:
        self.walker, self.unjudged = Walker(graphs, space), rules.unjudged
        self.queries = np.flatnonzero(chosen[graphs.numbers])
        self.grading = Loss("hinge", rules.margins).grading(graphs.judged)

    def measure(self, phi: Floats) -> tuple[Ints, Floats, int]:
        walker, graphs = self.walker, self.walker.graphs
        picks = walker.judged
        scores = finite(walker.scores(phi[None], RANKING_TOLERANCE, self.queries, picks))
        losses = query_losses(self.grading, self.queries, scores)
        if self.unjudged == "zero":
            picks = walker.every_node()
            scores = walker.scores(phi[None], RANKING_TOLERANCE, self.queries, picks)
        gains = query_ndcg(graphs, tied(scores[0], picks.starts), self.unjudged)[self.queries]
        return graphs.numbers[self.queries], np.hstack([losses, gains]), walker.unweighted


def _prepare(shard: Shard, space: Space, chosen: Flags, rules: Rules) -> list[_Batch]:
    return [_Batch(graphs, space, chosen, rules) for graphs in shard]


def _measure(batches: list[_Batch], phi: Floats) -> list[tuple[Ints, Floats, int]]:
    return [batch.measure(phi) for batch in batches]


@dataclass
class Meter:
    """Measures the models of one space on fixed queries."""

    batches: Shards[list[_Batch]]
    labelled: Flags
    unweighted: int = 0

    def __call__(self, phi: Floats) -> Floats:
        """[query of the data set, metric]: NaN outside the chosen, and for NDCG without labels."""
        table, self.unweighted = np.full((len(self.labelled), len(METRICS)), np.nan), 0
        for found in self.batches.apply(_measure, phi):
            for numbers, values, unweighted in found:
                table[numbers] = values
                self.unweighted += unweighted
        table[~self.labelled, 1:] = np.nan
        return table


@contextmanager
def open_meter(dataset: Dataset, space: Space, chosen: Flags, rules: Rules) -> Iterator[Meter]:
    with dataset.shards.derive(_prepare, space, chosen, rules) as batches:
        yield Meter(batches, dataset.labelled)


def measure(dataset: Dataset, model: Model, chosen: Flags, rules: Rules) -> Floats:
    """[chosen query, metric]."""
    space = Space(model)
    with open_meter(dataset, space, chosen, rules) as meter:
        table = meter(space.start)
    warn_of_unweighted(model, meter.unweighted)
    return table[chosen]


def nothing_relevant(graphs: Graphs) -> Flags:
    """The queries that have labels, none of them above 0."""
    judged = graphs.judged
    best = np.append(judged.every_grade, 0)[judged.every_start[:-1]]
    return (best <= 0) & (np.diff(judged.every_start) > 0)


@dataclass(frozen=True)
class Comparison:
    queries: list[str]
    tables: Mapping[str, Floats]
    """For each model, [query, metric]; NaN where a metric does not apply."""
    rules: Rules
    nothing_relevant: int

    def summary(self) -> dict[str, Any]:
        """What `evaluate --json` prints."""
        (baseline, first), *others = self.tables.items()
        return {
            "models": {name: _means(table) for name, table in self.tables.items()},
            "baseline": baseline,
            "tests": {name: _tests(table, first) for name, table in others},
            "queries": len(self.queries),
            "queries_without_labels": int(np.isnan(first[:, 1]).sum()),
            "queries_with_nothing_relevant": self.nothing_relevant,
            "unjudged": self.rules.unjudged,
            "margin": str(self.rules.margins),
        }


def compare(
    dataset: Dataset, models: Mapping[str, Model], chosen: Flags, rules: Rules
) -> Comparison:
    tables = {name: measure(dataset, model, chosen, rules) for name, model in models.items()}
    return comparison_of(dataset, tables, chosen, rules)


def comparison_of(
    dataset: Dataset, tables: Mapping[str, Floats], chosen: Flags, rules: Rules
) -> Comparison:
    queries = [query for query, kept in zip(dataset.queries, chosen, strict=True) if kept]
    return Comparison(queries, tables, rules, int(dataset.by_query(nothing_relevant)[chosen].sum()))


def require_labels(labelled: Flags) -> None:
    if not labelled.any():
        raise InputError("None of the queries to evaluate has a label. Check the query ids.")


def _means(table: Floats) -> dict[str, float | None]:
    columns = (column[~np.isnan(column)] for column in table.T)
    return {m: float(c.mean()) if len(c) else None for m, c in zip(METRICS, columns, strict=True)}


def _tests(table: Floats, baseline: Floats) -> dict[str, dict[str, float | None]]:
    known = ~np.isnan(table + baseline)
    return {
        metric: paired_test(table[known[:, i], i], baseline[known[:, i], i])
        for i, metric in enumerate(METRICS)
        if known[:, i].any()
    }
