"""A synthetic network with communities and heavy-tailed degrees, and one a tenth its size."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jobs.benchmark.timing import best_times, peak_megabytes
from sprank.arrays import Floats, Ints, groups_of
from sprank.datasets.dataset import Placement, open_dataset
from sprank.engines import engine_for
from sprank.model import Model
from sprank.model.space import Space
from sprank.tables.source import Source

_DEGREE, _COMMUNITY, _INSIDE = 10, 1000, 0.9
"""Out-edges on average, a community's nodes, and the share of edges that stay within it."""
_QUERIES, _SEEDS, _PART = 2000, 3, 500_000
_TIMED, _CHECKED, _TOP = 200, 16, 20
_LOOSE, _EXACT = 0.15, 1e-4


def write_vast(folder: Path, nodes: int) -> None:
    """A node's degrees follow its weight, with a Pareto tail of index 2. Ids are shuffled.

    A query's seeds share a community. The neighbour of theirs with the best `quality` is relevant.
    """
    rng, nodes = np.random.default_rng(0), nodes // _COMMUNITY * _COMMUNITY
    ids, quality, weights = rng.permutation(nodes), rng.random(nodes), 1 + rng.pareto(2, nodes)
    cumulative = np.concatenate([[0], np.cumsum(weights)])
    firsts = rng.integers(nodes // _COMMUNITY, size=(_QUERIES, 1)) * _COMMUNITY
    seeds = firsts + (rng.integers(_COMMUNITY, size=firsts.shape) + np.arange(_SEEDS)) % _COMMUNITY
    best = np.zeros(nodes, np.int64)
    (folder / "edges").mkdir(parents=True)
    for first in range(0, nodes, _PART):
        own = np.arange(first, min(first + _PART, nodes))
        source = np.repeat(own, 1 + rng.poisson((_DEGREE - 1) / 2 * weights[own]))
        target = _targets(rng, source, cumulative)
        rows = np.flatnonzero(np.isin(source, seeds))
        rows = rows[np.argsort(quality[target[rows]])]
        best[source[rows]] = target[rows]
        ends = {"source": ids[source], "target": ids[target]}
        pq.write_table(pa.table(ends), folder / f"edges/{first}.parquet")
    queries = np.repeat(np.arange(_QUERIES), _SEEDS)
    tables = {
        "nodes": {"node": ids, "quality": quality, "log_weight": np.log(weights)},
        "seeds": {"query": queries, "node": ids[seeds.ravel()]},
        "labels": {"query": queries, "node": ids[best[seeds.ravel()]]},
    }
    for name, columns in tables.items():
        table = pa.table(columns)
        table = table.group_by(list(columns)).aggregate([]) if name == "labels" else table
        pq.write_table(table, folder / f"{name}.parquet")


def _targets(rng: np.random.Generator, source: Ints, cumulative: Floats) -> Ints:
    first, inside = source // _COMMUNITY * _COMMUNITY, rng.random(len(source)) < _INSIDE
    low = np.where(inside, cumulative[first], 0)
    high = np.where(inside, cumulative[first + _COMMUNITY], cumulative[-1])
    return np.searchsorted(cumulative, rng.uniform(low, high), "right") - 1


def loose_queries(folders: dict[str, str], rounds: int) -> dict[str, dict[str, float]]:
    """PageRank's best at restart 0.5 and a loose tolerance. Give the smaller network first."""
    loaded = {name: _load(folder) for name, folder in folders.items()}
    ms = best_times({name: rank for name, (rank, _) in loaded.items()}, rounds)
    return {name: own | {"a query, ms": ms[name] / _TIMED} for name, (_, own) in loaded.items()}


def _load(data: str) -> tuple[Callable[[], object], dict[str, float]]:
    """A call that ranks some queries, and all the figures but its time."""
    began = time.perf_counter()
    with open_dataset(Source(data), Placement(0), {}, labels=False) as dataset:
        [[batch]] = dataset.shards.apply(list)
    figures = {"edges": float(len(batch.network.adjacency.targets))}
    figures |= {"load, s": time.perf_counter() - began, "peak memory, MB": peak_megabytes()}
    model, few, phi = Model(restart_prob=0.5), np.arange(_CHECKED), np.empty(0)
    loose, exact = (engine_for(batch, Space(model, tolerance=t)) for t in (_LOOSE, _EXACT))
    rankings = (engine.score(few, phi, 0, False, _TOP).ranking for engine in (loose, exact))
    own, right = (groups_of(r.starts) * len(batch.nodes) + r.nodes for r in rankings)
    figures[f"share of the exact top {_TOP}"] = np.isin(right, own).mean().item()
    return partial(loose.score, np.arange(_TIMED), phi, 0, False, _TOP), figures
