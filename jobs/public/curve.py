"""Quality against the number of labelled queries: train on a draw, and measure on the rest."""

import json
from pathlib import Path

import numpy as np

from jobs.public.commands import ONE_CORE, sprank
from jobs.public.network import read_table

RANKERS = "preset", "pagerank", "feature", "lightgbm+pagerank"


def labelled_queries(data: Path) -> list[str]:
    return sorted(set(read_table(data / "labels.parquet")["query"]))


def measure_draw(data: Path, metric: str, size: int, seed: int, out: Path) -> list[float]:
    """The mean metric of each of `RANKERS`."""
    others = np.random.default_rng(seed).permutation(labelled_queries(data))[size:]
    (listed := out / "test.txt").write_text("\n".join(others), encoding="utf-8")
    flags = "--test-queries", listed, "--rankers", ",".join(RANKERS), "--metric", metric
    sprank("experiment", data, "--out", out / "results", *flags, *ONE_CORE)
    models = json.loads((out / "results/results.json").read_text())["models"]
    return [models[name][metric] for name in RANKERS]
