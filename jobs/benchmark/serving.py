"""`Ranker` inside a request: against igraph, on two threads, and while its network changes."""

import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import igraph
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from jobs.benchmark.timing import best_times
from sprank import Ranker
from sprank.model import Model

_QUERIES = 200


def own_graph(rounds: int) -> dict[str, float]:
    """A synthetic graph of 300 nodes and 1,500 edges. igraph is given its weights ready made."""
    rng = np.random.default_rng(0)
    x, w, ends = rng.random((4, 300)), rng.random(1500), rng.integers(0, 300, (2, 1500))
    features, seeds = {f"f{i}": column for i, column in enumerate(x)}, np.arange(300) < 30
    ones = dict.fromkeys(features, 1.0)
    with tempfile.TemporaryDirectory() as folder:
        weights: Any = {"restart": ones, "source": ones, "target": ones, "edge": {"w": 1.0}}
        Model(weights=weights).save(f"{folder}/model.json")
        ranker = Ranker(f"{folder}/model.json")
    reset, weight = (x.sum(0) * seeds).tolist(), (x.sum(0)[ends].sum(0) + w).tolist()

    def peer() -> Any:
        graph = igraph.Graph(300, list(zip(*ends.tolist(), strict=True)), directed=True)
        return graph.personalized_pagerank(reset=reset, weights=weight)

    own = partial(ranker.scores, features, ends, edge_features={"w": w}, seeds=seeds)
    error = np.abs(own() - peer()).sum()
    times = best_times({"scores, ms": own, "igraph, build and solve, ms": peer}, rounds)
    ratio = times["igraph, build and solve, ms"] / times["scores, ms"]
    return times | {"igraph / scores": ratio, "L1 difference": error}


def latency(model: str, data: str, rounds: int) -> dict[str, float]:
    """Each query's quickest turn. igraph solves classical PageRank on a graph built before."""
    ranker, queries = Ranker(model, data), _queries(data)
    ids = pq.read_table(f"{data}/nodes.parquet")["node"].combine_chunks()
    edges = pq.read_table(f"{data}/edges.parquet")
    ends = [pc.index_in(edges[end], ids).to_numpy() for end in ("source", "target")]
    graph = igraph.Graph(len(ids), np.column_stack(ends), directed=True)
    few = queries[: 5 if len(edges) > 100_000 else 50]
    resets = [pc.index_in(pa.array(q["node"]), ids).drop_null().to_pylist() for q in few]
    tasks: list[Callable[[], Any]] = [partial(ranker.top, query) for query in queries]
    tasks += [partial(graph.personalized_pagerank, reset_vertices=reset) for reset in resets]
    times = np.min([[_milliseconds(task) for task in tasks] for _ in range(rounds)], axis=0)
    own, peer = np.split(times, [len(queries)])
    rows = np.random.default_rng(0).integers(0, len(edges), (2, 100))
    more = edges.take(rows[0]).drop_columns("target")
    more = more.append_column("target", edges["target"].take(rows[1]))
    changing = {
        "load, ms": partial(Ranker, model, data),
        "add, ms": partial(ranker.add, edges=more),
    }
    change = best_times(changing, rounds)
    return {
        "top, median, ms": np.median(own).item(),
        "top, 99th percentile, ms": np.percentile(own, 99).item(),
        "igraph, median, ms": np.median(peer).item(),
        "igraph / top, same queries": peer.sum() / own[: len(few)].sum(),
        "load, ms": change["load, ms"],
        "add 100 edges, ms": change["add, ms"],
        "add / load": change["add, ms"] / change["load, ms"],
    }


def threads(model: str, data: str, rounds: int) -> dict[str, float]:
    """The same queries on one thread and on two, in turns. The answers must be identical."""
    ranker, queries = Ranker(model, data), _queries(data)[:100]
    expected, best = [ranker.top(query) for query in queries], {1: 0.0, 2: 0.0}
    for count in [1, 2] * rounds:
        with ThreadPoolExecutor(count) as pool:
            began = time.perf_counter()
            answers = list(pool.map(ranker.top, queries))
            best[count] = max(best[count], len(queries) / (time.perf_counter() - began))
        if answers != expected:
            raise SystemExit(f"The answers on {count} threads differ.")
    return {"1 thread, per s": best[1], "2 threads, per s": best[2], "2 / 1": best[2] / best[1]}


def _queries(data: str) -> list[dict[str, Any]]:
    """A seeded sample of the seeds table's queries, as a request would bring them."""
    seeds = pq.read_table(f"{data}/seeds.parquet")
    every = pc.unique(seeds["query"]).sort()
    chosen = every.take(np.random.default_rng(0).permutation(len(every))[:_QUERIES])
    seeds = seeds.filter(pc.is_in(seeds["query"], chosen))
    tables = (seeds.filter(pc.equal(seeds["query"], q)).drop_columns("query") for q in chosen)
    return [{name: rows[name].to_numpy() for name in rows.column_names} for rows in tables]


def _milliseconds(task: Callable[[], Any]) -> float:
    began = time.perf_counter()
    task()
    return 1e3 * (time.perf_counter() - began)
