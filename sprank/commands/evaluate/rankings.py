"""Measure a ranking that stands in a file, such as someone's TREC run."""

import logging
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
import pyarrow as pa

from sprank.arrays import Flags, Floats
from sprank.datasets.batch import Graphs
from sprank.datasets.dataset import Dataset, Placement, open_request
from sprank.datasets.options import unused_options
from sprank.datasets.request import Request, missing_table
from sprank.engines.interface import Ranking
from sprank.engines.per_query import in_order
from sprank.evaluation.comparison import Rules, judged_share
from sprank.evaluation.metrics import family
from sprank.problems import tell
from sprank.tables.parts import find_labels
from sprank.tables.source import Source

log = logging.getLogger("sprank")

_LABEL_ROLES = [table + role for table in ("", "labels.") for role in ("query", "node", "label")]
_NO_EDGES = pa.schema(dict.fromkeys(("query", "source", "target"), pa.string())).empty_table()


def open_ranking(
    source: Source, ranking: pa.Table, again: bool = False
) -> AbstractContextManager[Dataset]:
    """A ranking as nodes without edges, with the source's labels. DATA may be a qrels file."""
    if not (labels := find_labels(source)):
        raise missing_table(source, "labels")
    columns = {role: name for role, name in source.columns.items() if role in _LABEL_ROLES}
    own = replace(source.options, nodes=ranking, edges=_NO_EDGES, columns=columns)
    if again:  # the first opening has checked the columns, and said what it guessed
        own = replace(own, found_elsewhere=frozenset(columns))
    else:
        others = {role: name for role, name in source.columns.items() if role not in columns}
        tell(unused_options(Source(columns=others, found_elsewhere=source.found_elsewhere), []))
    request = Request.of(own, {}, labels=False)
    request = request.only([*request.parts, *labels])
    return open_request(request, Placement(), quiet=True, guesses=not again)


def measure_ranking(
    dataset: Dataset, source: Source, ranking: pa.Table, chosen: Flags, rules: Rules
) -> Floats:
    """[chosen query, column] for a table of query, node and score. It has no loss."""
    source, ranking = dataset.keep_candidates(source, ranking)
    with open_ranking(source, ranking, again=True) as own:
        found = dict(zip(own.queries, own.by_query(_metrics_of_scores, rules), strict=True))
    queries = np.array(dataset.queries, object)[chosen]
    if absent := sum(query not in found for query in queries[dataset.labelled[chosen]]):
        metrics = family(rules.columns)
        log.warning(f"A ranking lacks {absent:,} of the queries; they count with {metrics} 0.")
    zeros = np.zeros(len(rules.columns) - 1)
    table = np.array([[np.nan, *found.get(query, zeros)] for query in queries])
    table[~dataset.labelled[chosen]] = np.nan
    return table


def _metrics_of_scores(graphs: Graphs, rules: Rules) -> Floats:
    scores = next(graphs.node_features.columns(["score"]))

    def ranked(judged_only: bool) -> Ranking:
        rows, starts = graphs.rows_of(np.arange(len(graphs.queries)), judged_only)
        return in_order(graphs, rows, starts, scores[rows])

    whole = ranked(False)
    metrics = rules.metrics_of(ranked(True) if rules.unjudged == "skip" else whole, graphs.judged)
    return np.column_stack([metrics, judged_share(whole, graphs)]) if rules.with_judged else metrics
