"""On a network a trained rival cannot rank every node, so it reorders a pool of them."""

from dataclasses import replace

import numpy as np

from sprank.arrays import Floats, Ints, groups_of, starts_of
from sprank.datasets.batch import Judged
from sprank.datasets.network import NetworkQueries
from sprank.engines import engine_for
from sprank.engines.interface import Ranking
from sprank.evaluation.comparison import Rules
from sprank.model import Model
from sprank.model.space import RANKING_TOLERANCE, Space

_LEAST_SIZE = 100


def pool_size(rules: Rules) -> int | None:
    """Enough for the deepest cut-off. None under `skip`, which takes all the judged nodes."""
    if rules.unjudged == "skip":
        return None
    return max(_LEAST_SIZE, *(metric.cut or 0 for metric in rules.metrics))


def pool_rows(batch: NetworkQueries, rules: Rules) -> tuple[Floats, Ints]:
    """[row, (grade, seed flag, features by name)], and where each query's rows begin.

    A feature of the seeds is missing on other nodes.
    """
    pool, seed_keys = _pool(batch, rules), _seed_keys(batch)
    _, rows, seeds = np.intersect1d(_keys(batch, pool), seed_keys, True, return_indices=True)
    own, shared = batch.seed_features, batch.network.node_features
    flag, of_seeds = np.zeros(len(pool.nodes)), np.full((len(own.names), len(pool.nodes)), np.nan)
    flag[rows], of_seeds[:, rows] = 1, own.values[:, seeds]
    named = zip(shared.names + own.names, [*shared.values[:, pool.nodes], *of_seeds], strict=True)
    features = (values for _, values in sorted(named, key=lambda pair: pair[0].casefold()))
    return np.column_stack([pool.grades, flag, *features]), pool.starts


def pool_scores(batch: NetworkQueries, model: Model, rules: Rules) -> tuple[Floats, Ints]:
    """A model's scores for those rows. The engine gives just these if they are the judged ones."""
    pool = _pool(batch, rules)
    nodes, grades = pool.nodes.astype(np.uint32), np.zeros(len(pool.nodes))
    judged = replace(batch.judged, starts=pool.starts, nodes=nodes, grades=grades)
    found = _ranking(replace(batch, judged=judged), model, rules, None)
    scores = np.zeros(len(nodes))
    scores[np.searchsorted(_keys(batch, pool), _keys(batch, found))] = found.scores
    return scores, pool.starts


def _pool(batch: NetworkQueries, rules: Rules) -> Ranking:
    """PageRank's best and the seeds, by query and then by id as text, without scores.

    PageRank alone would leave out some of many seeds, and so wrong a feature of the seeds.
    """
    keys = np.sort(_keys(batch, _ranking(batch, Model(), rules, pool_size(rules))))
    if pool_size(rules):
        candidate = batch.seed_is_candidate & batch.network.wiring.candidate[batch.seeds]
        keys = np.union1d(keys, _seed_keys(batch)[candidate])
    _, rows, labels = np.intersect1d(keys, _keys(batch, batch.judged), True, return_indices=True)
    grades, (query, nodes) = np.zeros(len(keys)), np.divmod(keys, len(batch.nodes))
    grades[rows] = batch.judged.grades[labels]
    starts = starts_of(np.bincount(query, minlength=len(batch.queries)))
    return Ranking(starts, nodes, np.zeros(len(keys)), grades)


def _ranking(batch: NetworkQueries, model: Model, rules: Rules, top: int | None) -> Ranking:
    """Each query's best so many candidates, or else its judged ones."""
    space = Space(model, tolerance=rules.tolerance)
    engine, queries = engine_for(batch, space), np.arange(len(batch.queries))
    return engine.score(queries, space.start, RANKING_TOLERANCE, top is None, top).ranking


def _keys(batch: NetworkQueries, rows: Ranking | Judged) -> Ints:
    return groups_of(rows.starts) * len(batch.nodes) + rows.nodes


def _seed_keys(batch: NetworkQueries) -> Ints:
    return groups_of(batch.seed_starts) * len(batch.nodes) + batch.seeds
