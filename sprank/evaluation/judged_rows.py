"""The judged rows, gathered on the driver for trained rankers that are no walk."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sprank.arrays import Flags, Floats, Ints, groups_of, starts_of
from sprank.datasets.batch import Graphs
from sprank.datasets.dataset import Dataset
from sprank.datasets.network import Batch, NetworkQueries
from sprank.engines import engine_for
from sprank.engines.order import best_first
from sprank.engines.per_query import graded
from sprank.evaluation.comparison import Rules
from sprank.evaluation.metrics import Grades
from sprank.evaluation.pool import pool_rows, pool_scores
from sprank.kernels.layout import SEEDS
from sprank.model import Model
from sprank.model.space import RANKING_TOLERANCE, Space


@dataclass(frozen=True)
class JudgedRows:
    """The judged nodes, or under `zero` all or a network's pool, by query and by id as text."""

    dataset: Dataset
    rules: Rules
    starts: Ints
    grades: Floats
    features: Floats
    """[row, feature]: the seed flag, then the node features."""
    ideal: Grades

    @classmethod
    def of(cls, dataset: Dataset, rules: Rules) -> "JudgedRows":
        rows, starts = _joined(dataset.by_query(_rows, rules))
        ideal = Grades(*_joined(dataset.by_query(_every_grade)))
        return cls(dataset, rules, starts, rows[:, 0], rows[:, 1:], ideal)

    def within(self, queries: Flags) -> Flags:
        return queries[groups_of(self.starts)]

    def walk_scores(self, model: Model) -> Floats:
        return _joined(self.dataset.by_query(_scores, model, self.rules))[0]

    def metrics(self, scores: Floats) -> Floats:
        """[query, column], without a loss."""
        found = Grades(
            self.grades[best_first(scores, np.arange(len(scores)), self.starts)], self.starts
        )
        columns = [metric(found, self.ideal) for metric in self.rules.metrics]
        table = np.pad(np.column_stack(columns), [(0, 0), (1, 0)])
        table[:, 0] = table[~self.dataset.labelled] = np.nan
        return table


def _rows(batch: Batch, rules: Rules) -> NDArray[Any]:
    if isinstance(batch, NetworkQueries):
        return _split(*pool_rows(batch, rules))
    graphs = graded(batch, rules.unjudged or "skip")
    judged, table = graphs.judged, graphs.node_features
    query = groups_of(judged.starts)
    cells = table.cells()[graphs.judged_rows()]
    features = (table.flat(feature)[cells] for feature in range(len(table.names)))
    seed = judged.nodes < graphs.topology.counts[query, SEEDS]
    return _in_text_order(graphs, np.column_stack([judged.grades, seed, *features]))


def _scores(batch: Batch, model: Model, rules: Rules) -> NDArray[Any]:
    if isinstance(batch, NetworkQueries):
        return _split(*pool_scores(batch, model, rules))
    graphs = graded(batch, rules.unjudged or "skip")
    space, queries = Space(model), np.arange(len(graphs.queries))
    ranking = engine_for(graphs, space).score(queries, space.start, RANKING_TOLERANCE, True).ranking
    scores = np.zeros(graphs.starts[-1])
    scores[ranking.nodes] = ranking.scores
    return _in_text_order(graphs, scores[graphs.judged_rows()])


def _every_grade(batch: Batch) -> NDArray[Any]:
    return _split(batch.judged.every_grade, batch.judged.every_start)


def _in_text_order(graphs: Graphs, values: Floats) -> NDArray[Any]:
    query = groups_of(graphs.judged.starts)
    order = np.lexsort((graphs.text_order[graphs.judged_rows()], query))
    return _split(values[order], graphs.judged.starts)


def _split(values: Floats, starts: Ints) -> NDArray[Any]:
    """An array that holds each query's rows as one object."""
    return np.fromiter(np.split(values, starts[1:-1]), object, len(starts) - 1)


def _joined(pieces: NDArray[Any]) -> tuple[Floats, Ints]:
    return np.concatenate(list(pieces)), starts_of(np.array([len(piece) for piece in pieces]))
