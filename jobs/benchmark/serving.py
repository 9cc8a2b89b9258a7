"""`Ranker` inside a request: against igraph, and on two threads."""

import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import igraph
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sprank import Ranker
from sprank.arrays import Floats
from sprank.model import Model
from sprank.run_folder.folder import load_model

Task = Callable[[], Any]

_QUERIES = 200
_DAMPING = 0.5
_FEATURES = "f0", "f1", "f2", "f3"


def own_graph(rounds: int) -> dict[str, float]:
    """Synthetic graphs of 300 nodes and 1,500 edges. igraph is given their weights ready made."""
    ones = dict.fromkeys(_FEATURES, 1.0)
    weights: Any = {"restart": ones, "source": ones, "target": ones, "edge": {"w": 1.0}}
    ranker = ranker_of(Model(weights=weights))
    pairs = [_both_ways(ranker, seed) for seed in range(_QUERIES)]
    own, peer = in_turns(*zip(*pairs, strict=True), rounds=rounds)
    return {
        "scores, median, ms": np.median(own).item(),
        "igraph, build and solve, median, ms": np.median(peer).item(),
        "igraph / scores": _ratio(peer, own),
        "largest L1 difference": max(np.abs(ours() - theirs()).sum() for ours, theirs in pairs),
    }


def ranker_of(model: Model, data: Any = None) -> Ranker:
    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/model.json")
        return Ranker(f"{folder}/model.json", data)


def _both_ways(ranker: Ranker, seed: int) -> tuple[Task, Task]:
    rng, seeds = np.random.default_rng(seed), np.arange(300) < 30
    x, w, ends = (
        rng.random((len(_FEATURES), 300)),
        rng.random(1500),
        rng.integers(0, 300, (2, 1500)),
    )
    reset, weights = (x.sum(0) * seeds).tolist(), (x.sum(0)[ends].sum(0) + w).tolist()

    def peer() -> Any:
        graph = igraph.Graph(300, list(zip(*ends.tolist(), strict=True)), directed=True)
        return graph.personalized_pagerank(reset=reset, weights=weights)

    features = dict(zip(_FEATURES, x, strict=True))
    return partial(ranker.scores, features, ends, edge_features={"w": w}, seeds=seeds), peer


def latency(model: str, data: str, rounds: int) -> dict[str, float]:
    """igraph solves classical PageRank at restart 0.5, on a graph built before."""
    pa.set_cpu_count(1)
    ranker, queries = Ranker(model, data), _queries(data)
    ids = pq.read_table(f"{data}/nodes.parquet")["node"].combine_chunks()
    edges = pq.read_table(f"{data}/edges.parquet")
    ends = [pc.index_in(edges[end], ids).to_numpy() for end in ("source", "target")]
    graph = igraph.Graph(len(ids), np.column_stack(ends), directed=True)
    few = queries[: 5 if len(edges) > 100_000 else 50]
    resets = [pc.index_in(pa.array(q["node"]), ids).drop_null().to_pylist() for q in few]
    solve = partial(graph.personalized_pagerank, damping=_DAMPING)
    own, peer = in_turns(
        [partial(ranker.top, query) for query in queries],
        [partial(solve, reset_vertices=reset) for reset in resets],
        rounds=rounds,
    )
    [load] = in_turns([partial(Ranker, model, data)], rounds=rounds)
    return {
        "top, median, ms": np.median(own).item(),
        "top, 99th percentile, ms": np.percentile(np.median(own, axis=0), 99).item(),
        "igraph, median, ms": np.median(peer).item(),
        "igraph / top, same queries": _ratio(peer, own[:, : len(few)]),
        "top with a floor / without": _floor_ratio(load_model(model), data, queries, rounds),
        "load, ms": np.median(load).item(),
    }


def _floor_ratio(model: Model, data: str, queries: list[dict[str, Any]], rounds: int) -> float:
    rankers = (ranker_of(model.but(floor=floor), data) for floor in (model.floor or 0.01, 0.0))
    groups = ([partial(ranker.top, query) for query in queries] for ranker in rankers)
    return _ratio(*in_turns(*groups, rounds=rounds))


def threads(model: str, data: str, rounds: int) -> dict[str, float]:
    """Each thread answers the same queries, identically. The ratio needs two free cores."""
    ranker, queries = Ranker(model, data), _queries(data)

    def answer(_: int) -> list[Any]:
        return [ranker.top(query) for query in queries]

    expected, best = answer(0), {1: (0.0, 0.0), 2: (0.0, 0.0)}
    for count in [1, 2] * rounds:
        with ThreadPoolExecutor(count) as pool:
            began, used = time.perf_counter(), time.process_time()
            answers = list(pool.map(answer, range(count)))
            seconds, used = time.perf_counter() - began, time.process_time() - used
        if answers != [expected] * count:
            raise SystemExit(f"The answers on {count} threads differ.")
        best[count] = max(best[count], (count * len(queries) / seconds, used / seconds))
    (one, one_busy), (two, two_busy) = best.values()
    return {
        "1 thread, per s": one,
        "2 threads, per s": two,
        "2 / 1": two / one,
        "1 thread, cores used": one_busy,
        "2 threads, cores used": two_busy,
    }


def _queries(data: str) -> list[dict[str, Any]]:
    """A seeded sample of the seeds table's queries, as a request would bring them."""
    seeds = pq.read_table(f"{data}/seeds.parquet")
    every = pc.unique(seeds["query"]).sort()
    chosen = every.take(np.random.default_rng(0).permutation(len(every))[:_QUERIES])
    seeds = seeds.filter(pc.is_in(seeds["query"], chosen))
    tables = (seeds.filter(pc.equal(seeds["query"], q)).drop_columns("query") for q in chosen)
    return [{name: rows[name].to_numpy() for name in rows.column_names} for rows in tables]


def in_turns(*groups: Sequence[Task], rounds: int) -> list[Floats]:
    """The groups take turns. Returns each one's processor times in ms, as [turn, task]."""
    turns = [[list(map(_milliseconds, tasks)) for tasks in groups] for _ in range(rounds)]
    return [np.array(times) for times in zip(*turns, strict=True)]


def _ratio(first: Floats, second: Floats) -> float:
    """The median over the turns."""
    return float(np.median(first.sum(1) / second.sum(1)))


def _milliseconds(task: Task) -> float:
    began = time.process_time()
    task()
    return 1e3 * (time.process_time() - began)
