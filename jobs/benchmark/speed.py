"""One (phi, phi + mu s) pair on one core: sprank, its peers, and one pass over the features."""

import time
from typing import Any

import numpy as np

from jobs.benchmark.peers import Peers
from jobs.benchmark.serving import in_turns
from jobs.benchmark.steps import open_stepper, paper_space
from jobs.benchmark.timing import best_times, peak_megabytes
from sprank.arrays import Floats
from sprank.datasets.batch import Shard
from sprank.datasets.dataset import Placement, open_dataset
from sprank.datasets.fingerprint import fingerprint
from sprank.engines import engine_for
from sprank.engines.interface import Engine
from sprank.model.space import RANKING_TOLERANCE
from sprank.optim.objective import directions, random_state
from sprank.tables.source import Source


def speed(data: str, rounds: int) -> dict[str, float]:
    began = time.perf_counter()
    with open_dataset(Source(data), Placement(0), {}) as dataset:
        figures = {"load, s": time.perf_counter() - began}
        space, (shard,) = paper_space(dataset), dataset.shards.apply(_itself)
        pair = space.start + np.array([[0], [0.5]]) * directions(
            random_state(0), 1, len(space.start)
        )
        with open_stepper(dataset) as stepper:
            own = {"step": stepper.steps(), "8 directions": stepper.steps(8)}
            own |= {"loss": stepper.loss, "loss with gradient": stepper.gradient}
            own["step"]()
            figures["peak memory, MB"] = peak_megabytes()
            best_times(own, 1)  # compiles
            peers = [Peers(graphs, space) for graphs in shard]
            ready = [(peer, peer.lists(phi)) for peer in peers for phi in pair]
            others = {
                "igraph given weights": lambda: [peer.solve(lists) for peer, lists in ready],
                "igraph": lambda: [peer.igraph(phi) for peer in peers for phi in pair],
                "SciPy": lambda: [peer.scipy(phi) for peer in peers for phi in pair],
                "floor": lambda: _one_pass(shard),
            }
            times = best_times(own | others, rounds)
            steps, igraph = in_turns([own["step"]] * 9, [others["igraph"]], rounds=rounds)
            figures["igraph / step, median turn"] = np.median(igraph[:, 0] / np.median(steps, 1))
    engines = [engine_for(graphs, space) for graphs in shard]
    return (
        figures
        | {f"{name}, ms": ms for name, ms in times.items()}
        | _ratios(times)
        | _errors(engines, peers, pair)
    )


def loading(data: str, rounds: int) -> dict[str, float]:
    """What `train` does before its first step, in a process that has done it before."""

    def load() -> None:
        with open_dataset(Source(data), Placement(0), {}):
            pass

    with open_dataset(Source(data), Placement(0), {}) as dataset:
        ms = best_times({"load": load, "fingerprint": lambda: fingerprint(dataset)}, rounds)
    ratio = {"fingerprint / load": ms["fingerprint"] / ms["load"]}
    return {f"{name}, ms": own for name, own in ms.items()} | ratio


def _itself(shard: Shard) -> Shard:
    return shard


def _one_pass(shard: Shard) -> Any:
    """The fastest pass that NumPy offers: one SIMD maximum over the features as stored."""
    tables = (table for graphs in shard for table in (graphs.node_features, graphs.edge_features))
    return [table.tiles.max(initial=0) for table in tables]


def _ratios(times: dict[str, float]) -> dict[str, float]:
    pairs = [(name, "step") for name in ("igraph", "igraph given weights", "SciPy", "8 directions")]
    pairs += [("step", "floor"), ("loss with gradient", "loss")]
    return {f"{a} / {b}": times[a] / times[b] for a, b in pairs}


def _errors(engines: list[Engine], peers: list[Peers], pair: Floats) -> dict[str, float]:
    """The largest L1 distance in a query. The series' own error may be 1e-8 too."""
    errors = {"igraph": 0.0, "scipy": 0.0}
    for engine, peer in zip(engines, peers, strict=True):
        queries, scores = np.arange(len(engine.batch.queries)), np.zeros((2, peer.starts[-1]))
        for row, phi in zip(scores, pair, strict=True):
            ranking = engine.score(queries, phi, RANKING_TOLERANCE, judged_only=False).ranking
            row[ranking.nodes] = ranking.scores
        for name in errors:
            gaps = np.abs(scores - [getattr(peer, name)(phi) for phi in pair])
            errors[name] = max(errors[name], np.add.reduceat(gaps, peer.starts[:-1], axis=1).max())
    if not (errors["igraph"] <= RANKING_TOLERANCE and errors["scipy"] <= 2 * RANKING_TOLERANCE):
        raise SystemExit(f"The answers disagree: {errors}")
    return {f"L1 distance from {name}": error for name, error in errors.items()}
