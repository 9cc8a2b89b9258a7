"""A network on one core: sprank's engine against igraph and SciPy, for each query."""

from collections.abc import Callable
from typing import Any

import igraph
import numpy as np
from scipy import sparse

from jobs.benchmark.timing import best_times
from sprank.arrays import Floats, Ints, groups_of
from sprank.datasets.dataset import Placement, open_dataset
from sprank.datasets.network import NetworkQueries
from sprank.engines import engine_for
from sprank.engines.interface import Ranking
from sprank.model import Model
from sprank.model.space import Space
from sprank.tables.source import Source

_RESTART, _TOLERANCE, _TOP = 0.5, 1e-6, 20
_WHOLE, _FOR_IGRAPH, _SHORT, _BLOCK = 64, 4, 2048, 256
"""Sample sizes, and how many queries SciPy's sparse products take at once."""


def network_speed(data: str, rounds: int) -> dict[str, float]:
    with open_dataset(Source(data), Placement(0), {}, labels=False) as dataset:
        [[batch]] = dataset.shards.apply(list)
    peers, shuffled = _Peers(batch), np.random.default_rng(0).permutation(len(batch.queries))
    return _whole(batch, peers, np.sort(shuffled[:_WHOLE]), rounds) | _two_hops(
        batch, peers, np.sort(shuffled[:_SHORT]), rounds
    )


def _whole(batch: NetworkQueries, peers: "_Peers", queries: Ints, rounds: int) -> dict[str, float]:
    """Every node's score is computed. sprank also sorts out the best, which the peers do not."""
    rank, few = _ranker(batch, Model(restart_prob=_RESTART)), queries[:_FOR_IGRAPH]
    own, exact = rank(few, None), peers.igraph(few)
    rows = np.searchsorted(few, groups_of(own.starts))
    found = sparse.coo_array((own.scores, (rows, own.nodes)), exact.shape).toarray()
    errors = {"sprank": (found - exact) * peers.allowed(few), "SciPy": peers.loop(few) - exact}
    distances = {f"L1, {n} to igraph": np.abs(e).sum(axis=1).max() for n, e in errors.items()}
    if max(distances.values()) > _TOLERANCE:
        raise SystemExit(f"The answers disagree: {distances}")
    ms = _per_query(
        {
            "sprank": (lambda: rank(queries, _TOP), queries),
            "igraph": (lambda: peers.igraph(few), few),
            "SciPy": (lambda: [peers.loop(query[None]) for query in few], few),
            "SciPy in blocks": (lambda: peers.loop(queries), queries),
        },
        rounds,
    )
    return _figures("whole", ms) | distances


def _two_hops(
    batch: NetworkQueries, peers: "_Peers", queries: Ints, rounds: int
) -> dict[str, float]:
    rank = _ranker(batch, Model(hops=(0.0, 0.0, 1.0)))
    own, theirs = rank(queries, _TOP), peers.two_hops(queries)
    if not np.allclose(own.scores, theirs, rtol=1e-9, atol=0):
        raise SystemExit("The best scores after two hops disagree.")
    tasks = {"sprank": lambda: rank(queries, _TOP), "SciPy": lambda: peers.two_hops(queries)}
    return _figures("two hops", _per_query({n: (t, queries) for n, t in tasks.items()}, rounds))


def _ranker(batch: NetworkQueries, model: Model) -> Callable[[Ints, int | None], Ranking]:
    space = Space(model, tolerance=_TOLERANCE)
    engine = engine_for(batch, space)
    return lambda queries, top: engine.score(queries, space.start, _TOLERANCE, False, top).ranking


def _per_query(tasks: dict[str, tuple[Callable[[], Any], Ints]], rounds: int) -> dict[str, float]:
    times = best_times({name: task for name, (task, _) in tasks.items()}, rounds)
    return {name: times[name] / len(queries) for name, (_, queries) in tasks.items()}


def _figures(job: str, ms: dict[str, float]) -> dict[str, float]:
    ratios = {f"{job}: {n} / sprank": own / ms["sprank"] for n, own in ms.items() if n != "sprank"}
    return {f"{job}: {name}, ms": own for name, own in ms.items()} | ratios


class _Peers:
    """With their graph, matrices and restart vectors built beforehand."""

    def __init__(self, batch: NetworkQueries) -> None:
        (starts, targets, self.candidate), size = batch.network.adjacency, len(batch.nodes)
        sources, query = groups_of(starts), groups_of(batch.seed_starts)
        self.graph = igraph.Graph(size, np.column_stack([sources, targets]), directed=True)
        narrow = targets.astype(np.int32), starts.astype(np.int32)
        self.moves = sparse.csr_array((1 / np.diff(starts)[sources], *narrow), (size, size))
        self.inflow = ((1 - _RESTART) * self.moves.T).tocsr()
        rows = batch.seeds.astype(np.int32), batch.seed_starts.astype(np.int32)
        shape = len(batch.queries), size
        self.restarts = sparse.csr_array((1 / np.diff(batch.seed_starts)[query], *rows), shape)
        self.barred = sparse.csr_array((~batch.seed_is_candidate, *rows), shape)

    def allowed(self, queries: Ints) -> Any:
        return self.candidate & ~self.barred[queries].toarray()

    def igraph(self, queries: Ints) -> Floats:
        seeds = (self.restarts[[query]].indices.tolist() for query in queries)
        solve = self.graph.personalized_pagerank
        return np.array([solve(damping=1 - _RESTART, reset_vertices=own) for own in seeds])

    def loop(self, queries: Ints) -> Floats:
        """The fewest steps that prove the tolerance."""
        total = restart = np.ascontiguousarray(self.restarts[queries].toarray().T)
        for _ in range(int(np.log(_TOLERANCE / 2) / np.log(1 - _RESTART))):
            total = restart + self.inflow @ total
        return np.asarray(total / total.sum(axis=0)).T

    def two_hops(self, queries: Ints) -> Floats:
        """Each query's best scores, one query after another."""
        best = []
        for first in range(0, len(queries), _BLOCK):
            block = queries[first : first + _BLOCK]
            reached = self.restarts[block] @ self.moves @ self.moves
            for row, allowed in enumerate(self.allowed(block)):
                own = slice(*reached.indptr[row : row + 2])
                scores = reached.data[own][allowed[reached.indices[own]]]
                top = np.partition(scores, -_TOP)[-_TOP:] if len(scores) > _TOP else scores
                best.append(np.sort(top)[::-1] / reached.data[own].sum())
        return np.concatenate(best)
