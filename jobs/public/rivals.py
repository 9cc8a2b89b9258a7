"""What one would use on a network instead of sprank. Each is fitted to the training network."""

import math
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
import scipy.sparse as sp

from jobs.public.commands import evaluate
from jobs.public.network import Network, Scorer
from sprank.arrays import Floats, Ints
from sprank.commands.experiment import LAMBDAMART
from sprank.evaluation.metrics import Metric

_TUNING_QUERIES = 2000
_POOL = 100


@dataclass(frozen=True)
class Rival:
    name: str
    on: Callable[[Network], Scorer]
    settings: str = ""


Rivals = Callable[[Network, str], Iterator[Rival]]
"""From the training network and the metric to choose by. Each is fitted when it is asked for."""


def for_passages(train: Network, metric: str) -> Iterator[Rival]:
    yield Rival("bm25", bm25)
    grid = {"restart": (0.15, 0.5, 0.7), "share": (0.05, 0.3, 1), "power": (1, 4, 8)}
    walk = tuned("pagerank", from_matches, grid, train, metric)
    yield walk
    yield Rival("lightgbm+pageranks", lambdamart(train, walk.on))


def for_interactions(train: Network, metric: str) -> Iterator[Rival]:
    grid = {"alpha": (0.5, 0.75, 1), "beta": (0, 0.2, 0.4, 0.6)}
    yield tuned("rp3beta", rp3beta, grid, train, metric)


def for_links(train: Network, metric: str) -> Iterator[Rival]:
    yield tuned("pagerank", from_itself, {"restart": (0.05, 0.15, 0.5)}, train, metric)
    yield Rival("adamic-adar", adamic_adar)


def tuned(
    name: str,
    family: Callable[..., Scorer],
    grid: Mapping[str, tuple[float, ...]],
    train: Network,
    metric: str,
) -> Rival:
    """The best point of the grid, on a sample of the labelled queries if they are many."""
    points = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    labelled = np.flatnonzero(train.queries.isin(train.labels["query"]))
    sample = np.random.default_rng(0).permutation(labelled)[:_TUNING_QUERIES]
    top = Metric.parse(metric).cut or len(train.nodes)
    with tempfile.TemporaryDirectory() as scratch:
        listed = Path(scratch, "queries.parquet")
        pd.DataFrame({"query": train.queries[sample]}).to_parquet(listed)
        files = [Path(scratch, f"{number}.parquet") for number in range(len(points))]
        for point, file in zip(points, files, strict=True):
            train.ranking(family(train, **point), top, sample).to_parquet(file)
        means = evaluate(train.folder, files, [metric], "--queries", listed)
    best = points[np.argmax([mean[metric] for mean in means])]
    return Rival(name, partial(family, **best), ", ".join(f"{k} {v}" for k, v in best.items()))


def bm25(network: Network) -> Scorer:
    scores = network.on_seeds(network.seeds["bm25"])
    return lambda queries: scores[queries].toarray()


def rp3beta(network: Network, alpha: float, beta: float) -> Scorer:
    """Paudel et al. (2016), unpruned: from a user's items to their users, and on to theirs."""
    step = sp.diags_array(network.degrees**-alpha) @ network.graph
    last, own = step @ sp.diags_array(network.degrees**-beta), network.on_seeds(1)
    return lambda queries: (own[queries] @ step @ last).toarray()


def adamic_adar(network: Network) -> Scorer:
    step = sp.diags_array(1 / np.log(np.maximum(network.degrees, 2))) @ network.graph
    neighbours = network.on_seeds(1 - network.seeds["own"])
    return lambda queries: (neighbours[queries] @ step).toarray()


def from_itself(network: Network, restart: float) -> Scorer:
    return pagerank(network, network.seeds["own"], restart)


def from_matches(network: Network, restart: float, share: float, power: float) -> Scorer:
    """Restarts at the passages that the question names, and less at BM25's best."""
    seeds = network.seeds
    return pagerank(network, seeds["named"] + share * seeds["share_of_best"] ** power, restart)


def pagerank(network: Network, weights: pd.Series, restart: float) -> Scorer:
    """Personalised PageRank with equal edges, to 1e-4. A query without any weight scores 0."""
    step = (sp.diags_array((1 - restart) / network.degrees) @ network.graph).T.tocsr()
    restarts = network.on_seeds(weights)

    def scores(queries: Ints) -> Floats:
        mass = restarts[queries].T.toarray(order="C")
        total = mass.copy()
        for _ in range(math.ceil(math.log(1e-4, 1 - restart))):
            mass = step @ mass
            total += mass
        return (total / np.maximum(total.sum(axis=0), 1e-300)).T

    return scores


def lambdamart(train: Network, walk: Callable[[Network], Scorer]) -> Callable[[Network], Scorer]:
    """Reorders the walk's best passages, by three PageRanks and the nodes' and seeds' features."""
    pool, features = _pool(train, walk)
    grades = pool.merge(train.labels, how="left", on=["query", "node"])["label"].fillna(0)
    sizes = pool.groupby("query", sort=False).size().to_numpy()
    trees = lightgbm.train(LAMBDAMART, lightgbm.Dataset(features, grades.to_numpy(), group=sizes))

    def on(network: Network) -> Scorer:
        pool, features = _pool(network, walk)
        positive = np.exp(np.asarray(trees.predict(features)))
        shape = len(network.queries), len(network.nodes)
        scores = sp.csr_array((positive, network.places(pool)), shape)
        return lambda queries: scores[queries].toarray()

    return on


def _pool(network: Network, walk: Callable[[Network], Scorer]) -> tuple[pd.DataFrame, Floats]:
    """The rows, and [row, feature]. Two more walks restart at named passages, and by BM25."""
    pool, seeds = network.ranking(walk(network), _POOL), network.seeds
    rows = pool.merge(seeds, how="left", on=["query", "node"]).join(network.nodes, on="node")
    everyone, places = np.arange(len(network.queries)), network.places(pool)
    starts = seeds["named"], seeds["share_of_best"] ** 4
    walks = [pagerank(network, weights, 0.5)(everyone)[places] for weights in starts]
    return pool, np.column_stack([rows.drop(columns=["query", "node"]).to_numpy(float), *walks])
