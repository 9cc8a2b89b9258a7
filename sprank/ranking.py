"""Score every node with a model. The workers hand over their rows a few queries at a time."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa

from sprank import cluster
from sprank.data.arrays import even_cuts, groups_of
from sprank.data.catalog import KINDS
from sprank.data.graphs import Graphs, Shard
from sprank.data.read import find_parts
from sprank.data.source import Source
from sprank.dataset import Dataset, Placement, open_dataset, selections_for
from sprank.errors import InputError
from sprank.files import Location, PathLike
from sprank.model import Model
from sprank.scoring.metrics import best_first, tied
from sprank.scoring.space import RANKING_TOLERANCE, Space
from sprank.scoring.walker import Walker
from sprank.store.rankings import SCHEMA, writer_for
from sprank.store.run import belongs_to_run
from sprank.walk.layout import Floats

log = logging.getLogger("sprank")

_ROWS_AT_ONCE = 250_000


def scores(source: Source, model: Model, placement: Placement = Placement()) -> pa.Table:  # noqa: B008
    """The whole ranking as one table: query, node, score and rank."""
    with open_for(source, model, placement) as dataset:
        return pa.concat_tables(ranked(dataset, Space(model)))


@contextmanager
def open_for(source: Source, model: Model, placement: Placement) -> Iterator[Dataset]:
    with open_dataset(source, placement, selections_for([model]), labels=False) as dataset:
        dataset.require(model)
        yield dataset


def ranked(dataset: Dataset, space: Space) -> Iterator[pa.Table]:
    """The ranking in pieces, in order of the queries' ids, each query from its best node down."""
    sizes = dataset.catalog.rows["nodes"]
    with dataset.shards.derive(_score_shard, space) as scored:
        warn_of_unweighted(space.model, sum(scored.apply(_count_unweighted)))
        for numbers in even_cuts(sizes, -(-int(sizes.sum()) // _ROWS_AT_ONCE)):
            pieces = scored.apply(_rows_between, numbers[0], numbers[-1] + 1)
            yield pa.concat_tables(pieces).sort_by("query")


def rank_to_file(source: Source, space: Space, out: PathLike, placement: Placement) -> int:
    """Stream the ranking to a file, in the format that its name ends in. Returns the rows."""
    location = Location.of(out)
    cluster.refuse_temporary(location)
    write = writer_for(location)
    inputs = (part.content for kind in KINDS for part in find_parts(source, kind))
    if belongs_to_run(location) or location in inputs:
        raise InputError(f"{location} is part of the data or of a run. Choose another --out.")
    with open_for(source, space.model, placement) as dataset, location.create() as stream:
        write(stream, ranked(dataset, space))
        return int(dataset.catalog.rows["nodes"].sum())


def finite(scores: Floats) -> Floats:
    if not np.isfinite(scores).all():
        raise InputError("The scores overflow. Scale the features, or use smaller weights.")
    return scores


def warn_of_unweighted(model: Model, count: int) -> None:
    if count and "restart" in model.weights:
        log.warning(
            f"{count:,} queries have no restart weight, and restart evenly over their seeds."
        )


class _Scored:
    def __init__(self, graphs: Graphs, space: Space) -> None:
        walker = Walker(graphs, space)
        queries, picks = np.arange(len(graphs.queries)), walker.every_node()
        scores = finite(walker.scores(space.start[None], RANKING_TOLERANCE, queries, picks)[0])
        self.graphs, self.scores = graphs, tied(scores, graphs.starts)
        self.unweighted = walker.unweighted

    def rows_between(self, low: int, high: int) -> pa.Table:
        graphs = self.graphs
        first, last = np.searchsorted(graphs.numbers, [low, high])
        rows = slice(graphs.starts[first], graphs.starts[last])
        starts = graphs.starts[first : last + 1] - rows.start
        order = rows.start + best_first(self.scores[rows], graphs.text_order[rows], starts)
        query = groups_of(starts)
        ranks = np.arange(len(order)) - starts[query] + 1
        ids = graphs.queries.take(first + query), graphs.nodes.take(order)
        return pa.table([*ids, self.scores[order], ranks], schema=SCHEMA)


def _score_shard(shard: Shard, space: Space) -> list[_Scored]:
    return [_Scored(graphs, space) for graphs in shard]


def _count_unweighted(batches: list[_Scored]) -> int:
    return sum(batch.unweighted for batch in batches)


def _rows_between(batches: list[_Scored], low: int, high: int) -> pa.Table:
    return pa.concat_tables(batch.rows_between(low, high) for batch in batches)
