"""Score every node with a model. The workers hand over their rows a few queries at a time."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa

from sprank import progress
from sprank.arrays import Floats, Ints, even_cuts, groups_of
from sprank.datasets.dataset import Dataset, Placement, open_dataset, selections_for
from sprank.engines import open_engines
from sprank.engines.interface import Engine
from sprank.engines.score_warnings import ScoreWarnings
from sprank.model import Model
from sprank.model.space import RANKING_TOLERANCE, Space
from sprank.tables.source import Source
from sprank.workers.seam import each

SCHEMA = pa.schema(
    {"query": pa.string(), "node": pa.string(), "score": pa.float64(), "rank": pa.int64()}
)
_ROWS_AT_ONCE = 250_000
_ROUND_WORK, _LEAST_ROUND, _MOST_ROUNDS = 2e8, 64, 25
"""Long work is cut into rounds of queries, to show its progress. Each round has an overhead."""


def scores(
    source: Source,
    model: Model,
    placement: Placement = Placement(),  # noqa: B008
    top: int | None = None,
    tolerance: float | None = None,
) -> pa.Table:
    """The whole ranking as one table: query, node, score and rank."""
    with open_for(source, model, placement) as dataset:
        return pa.concat_tables(ranked(dataset, Space(model, tolerance=tolerance), top))


@contextmanager
def open_for(source: Source, model: Model, placement: Placement) -> Iterator[Dataset]:
    with open_dataset(source, placement, selections_for([model]), labels=False) as dataset:
        dataset.require(model)
        yield dataset


def ranked(dataset: Dataset, space: Space, top: int | None = None) -> Iterator[pa.Table]:
    """The ranking in pieces, in order of the queries' ids, each query's nodes by falling score."""
    sizes, warnings = dataset.ranking_sizes, ScoreWarnings()
    if top is not None:
        sizes = np.minimum(sizes, top := min(top, int(sizes.sum())))
    pieces = max(-(-int(sizes.sum()) // _ROWS_AT_ONCE), rounds_for(dataset.work))
    with open_engines(dataset, space) as engines:
        for numbers in even_cuts(sizes, pieces):
            progress.advance(int(numbers[0]), len(sizes), "queries")
            found = each(engines, _rows_between, space.start, numbers[0], numbers[-1] + 1, top)
            warnings = sum((own for _, own in found), warnings)
            yield pa.concat_tables(table for table, _ in found).sort_by("query")
    warnings.emit(space.model)


def rounds_for(work: Ints) -> int:
    """In how many rounds to score the queries that have this work."""
    return max(min(int(work.sum() / _ROUND_WORK), len(work) // _LEAST_ROUND, _MOST_ROUNDS), 1)


def _rows_between(
    engine: Engine, phi: Floats, low: int, high: int, top: int | None
) -> tuple[pa.Table, ScoreWarnings]:
    batch, queries = engine.batch, np.arange(*np.searchsorted(engine.batch.numbers, [low, high]))
    if not len(queries):
        return SCHEMA.empty_table(), ScoreWarnings()
    scored = engine.score(queries, phi, RANKING_TOLERANCE, judged_only=False, top=top)
    ranking, query = scored.ranking, groups_of(scored.ranking.starts)
    ranks = np.arange(len(query)) - ranking.starts[query] + 1
    columns = batch.queries.take(query), batch.nodes.take(ranking.nodes), ranking.scores, ranks
    return pa.table(list(columns), schema=SCHEMA), scored.warnings
