"""The simplest rival of a walk: all of a query's candidates, in the order of one feature."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sprank.arrays import Flags, Floats, Ints, groups_of, starts_of
from sprank.datasets.batch import Graphs
from sprank.datasets.dataset import Dataset
from sprank.datasets.network import Batch, NetworkQueries
from sprank.engines.order import best_first
from sprank.engines.per_query import in_order
from sprank.evaluation.comparison import Rules
from sprank.evaluation.metrics import Grades, Metric
from sprank.kernels.layout import SEEDS

_SEED_FLAG = "seed"


@dataclass(frozen=True)
class SingleFeature:
    name: str
    lowest_first: bool = False

    def __str__(self) -> str:
        return f"-{self.name}" if self.lowest_first else self.name

    def scores(self, values: Floats) -> Floats:
        """A missing value comes last."""
        return np.nan_to_num(-values if self.lowest_first else values, nan=-np.inf)


def best_feature(dataset: Dataset, training: Flags, rules: Rules, metric: Metric) -> SingleFeature:
    """The seed flag or node feature, highest or lowest first, that ranks these queries best."""
    names = _SEED_FLAG, *dataset.features("node")
    features = [SingleFeature(name, lowest) for name in names for lowest in (False, True)]
    rules, training = replace(rules.on(dataset), metrics=(metric,)), training & dataset.labelled
    values = dataset.by_query(_metrics, features, training, rules)[training, :, 0]
    return features[values.sum(axis=0).argmax()]


def measure_feature(
    dataset: Dataset, feature: SingleFeature, chosen: Flags, rules: Rules
) -> Floats:
    """[chosen query, column], as `measure` gives for a model. A feature has no loss."""
    metrics = dataset.by_query(_metrics, [feature], chosen, rules.on(dataset))[:, 0]
    metrics[~dataset.labelled] = np.nan
    return np.column_stack([np.full(len(chosen), np.nan), metrics])[chosen]


def _metrics(
    batch: Batch, features: Sequence[SingleFeature], chosen: Flags, rules: Rules
) -> Floats:
    """[query of the batch, feature, metric]; 0 for a query that is not chosen."""
    table = np.zeros((len(batch.numbers), len(features), len(rules.metrics)))
    if len(queries := np.flatnonzero(chosen[batch.numbers])):
        own, judged_only = batch.only(queries), rules.unjudged == "skip"
        ideal = Grades(own.judged.every_grade, own.judged.every_start)
        for number, feature in enumerate(features):
            if isinstance(own, NetworkQueries):
                found = _ranked_on_network(own, feature, judged_only)
            else:
                found = _ranked_in_graphs(own, feature, judged_only)
            table[queries, number] = np.column_stack([m(found, ideal) for m in rules.metrics])
    return table


def _ranked_in_graphs(graphs: Graphs, feature: SingleFeature, judged_only: bool) -> Grades:
    if feature.name == _SEED_FLAG:
        query = groups_of(graphs.starts)
        places = np.arange(len(query)) - graphs.starts[query]
        values = (places < graphs.topology.counts[query, SEEDS]).astype(np.float64)
    else:
        values = next(graphs.node_features.columns([feature.name]))
    rows, starts = graphs.rows_of(np.arange(len(graphs.queries)), judged_only)
    return Grades(in_order(graphs, rows, starts, feature.scores(values[rows])).grades, starts)


def _ranked_on_network(batch: NetworkQueries, feature: SingleFeature, judged_only: bool) -> Grades:
    """Only the judged nodes are listed, with their ranks, since all would be queries x nodes."""
    of_nodes = feature.name in batch.network.node_features.names
    ranks = (_ranks_among_candidates if of_nodes else _ranks_among_seeds)(batch, feature)
    query = groups_of(batch.judged.starts)
    order = np.lexsort([ranks, query])
    order = order[ranks[order] > 0]
    starts = starts_of(np.bincount(query[order], minlength=len(batch.queries)))
    return Grades(batch.judged.grades[order], starts, None if judged_only else ranks[order])


def _ranks_among_candidates(batch: NetworkQueries, feature: SingleFeature) -> Ints:
    """Of each judged node: its rank in one order for all, less the seeds that its query bars."""
    size, is_candidate = len(batch.nodes), batch.network.wiring.candidate
    scores = feature.scores(next(batch.network.node_features.columns([feature.name])))
    order = np.argsort(scores, kind="stable")[::-1]
    ranks = np.empty(size, np.int64)
    ranks[order] = np.cumsum(is_candidate[order])
    barred = is_candidate[batch.seeds] & ~batch.seed_is_candidate
    barred_keys = np.sort((groups_of(batch.seed_starts) * (size + 1) + ranks[batch.seeds])[barred])
    first_keys, own = groups_of(batch.judged.starts) * (size + 1), ranks[batch.judged.nodes]
    return own - (barred_keys.searchsorted(first_keys + own) - barred_keys.searchsorted(first_keys))


def _ranks_among_seeds(batch: NetworkQueries, feature: SingleFeature) -> Ints:
    """Of each judged node; 0 for one that is no seed, and so has no value to be ranked by."""
    size, query = len(batch.nodes), groups_of(batch.seed_starts)
    if feature.name == _SEED_FLAG:
        values = np.ones(len(query))
    else:
        values = next(batch.seed_features.columns([feature.name]))
    kept = batch.network.wiring.candidate[batch.seeds] & batch.seed_is_candidate
    query, nodes = query[kept], batch.seeds[kept].astype(np.int64)
    starts = starts_of(np.bincount(query, minlength=len(batch.queries)))
    ordered_keys = (query * size + nodes)[best_first(feature.scores(values[kept]), nodes, starts)]
    judged_keys = groups_of(batch.judged.starts) * size + batch.judged.nodes
    _, places, judged = np.intersect1d(ordered_keys, judged_keys, True, return_indices=True)
    ranks = np.zeros(len(judged_keys), np.int64)
    ranks[judged] = places - starts[query[places]] + 1
    return ranks
