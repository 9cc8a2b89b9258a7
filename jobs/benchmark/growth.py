"""How the time and the memory on a synthetic network grow with its queries and its edges."""

import time
from dataclasses import replace
from pathlib import Path

from jobs.benchmark.timing import peak_megabytes
from sprank import SupervisedPageRank
from sprank.commands.simulate.network import NetworkSimulation, simulate_network

BASE = NetworkSimulation(
    queries=64, nodes=20_000, degree=5, features=3, judged=3, noise=0.2, seed=0
)
GROWN = {
    "10x queries": replace(BASE, queries=10 * BASE.queries),
    "10x edges": replace(BASE, degree=10 * BASE.degree),
    "10x edges and nodes": replace(BASE, nodes=10 * BASE.nodes),
}


def cost(folder: str, small: str) -> dict[str, float]:
    """Of loading, a step of Adam, and loading again for each query's top 20.

    A rehearsal on `small` keeps the imports and the compiling out of it.
    """
    estimator = SupervisedPageRank(method="adam", steps=1, batch=0)
    estimator.fit(small).predict(small, top=20)
    before, began = peak_megabytes(), time.process_time()
    estimator.fit(folder).predict(folder, top=20)
    return {"CPU, s": time.process_time() - began, "added memory, MB": peak_megabytes() - before}


def write(scratch: str) -> dict[str, str]:
    """The folders by name, the rehearsal's first."""
    small = replace(BASE, queries=8, nodes=100)
    folders = {}
    for name, settings in {"small": small, "base": BASE, **GROWN}.items():
        folders[name] = str(Path(scratch, name))
        simulate_network(folders[name], settings, "parquet")
    return folders
