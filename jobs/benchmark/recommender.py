"""A shop from its log to its requests: python -m jobs.benchmark.recommender --help"""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import click
import numpy as np
import pandas as pd

from jobs.benchmark.serving import Task, in_turns
from sprank import Recommender
from sprank.cli.output import table

_REQUESTS, _ADDED, _YEAR = 300, 100, 365 * 86400
_COSTS = "seconds", "CPU, s", "peak memory, MB"


@click.group()
def main() -> None:
    """Time a recommender."""


@main.command()
@click.argument("log", type=click.Path(exists=True, dir_okay=False))
@click.option("--rounds", default=3, help="How many turns each timing gets.")
def serve(log: str, rounds: int) -> None:
    """Build, train and rank LOG, a Parquet file of `user` and `item`, and then answer requests."""
    with tempfile.TemporaryDirectory() as out:
        run, preset = f"{out}/run", ("--preset", "quality", "--metric", "ndcg@20")
        costs = {
            "build": _cost("build", log, "--shape", "interactions", "--out", out),
            "train": _cost("train", f"{out}/train", "--out", run, *preset, "--floor"),
            "top 20": _cost("rank", f"{out}/all", run, "--top", "20", "--out", f"{out}/top.run"),
        }
        shop = Recommender(log, model=run)
    table(["command", *_COSTS], [[name, *(f"{x:.0f}" for x in own)] for name, own in costs.items()])
    rows, rng = pd.read_parquet(log), np.random.default_rng(0)
    users = rng.choice(rows["user"].unique(), _REQUESTS).tolist()
    items = rng.choice(rows["item"], (_REQUESTS, 5)).tolist()
    more = rows.sample(_ADDED, random_state=0).assign(user=users[:_ADDED])
    ask = partial(shop.recommend, k=20)
    tasks: dict[str, list[Task]] = {
        "a user": [partial(ask, user) for user in users],
        "with a new click": [
            partial(ask, u, items=i[:1]) for u, i in zip(users, items, strict=True)
        ],
        "a basket of five": [partial(ask, items=basket) for basket in items],
        f"adding {_ADDED} rows": [partial(shop.add, more)],
    }
    times = (np.median(own, axis=0) for own in in_turns(*tasks.values(), rounds=rounds))
    found = [[f"{ms:.2f}" for ms in np.percentile(own, [50, 99])] for own in times]
    table(["ms", "median", "99%"], [[name, *own] for name, own in zip(tasks, found, strict=True)])


@main.command()
@click.argument("rows", type=click.IntRange(10_000), default=10_000_000)
def grow(rows: int) -> None:
    """Build a synthetic log of ROWS rows, and one of a tenth as many."""
    costs = []
    for size in rows // 10, rows // 10, rows:  # the first may also compile
        with tempfile.TemporaryDirectory() as out:
            _synthetic_log(size).to_parquet(log := Path(out, "log.parquet"))
            costs.append(_cost("build", str(log), "--shape", "interactions", "--out", out))
    _, small, large = np.array(costs)
    named = {f"{rows // 10:,}": small, f"{rows:,}": large, "ratio": large / small}
    table(["rows", *_COSTS], [[name, *(f"{x:.1f}" for x in own)] for name, own in named.items()])


def _synthetic_log(size: int) -> pd.DataFrame:
    """Users have 20 rows and items 50, on average. One user and one item have a hundredth each."""
    rng, heavy = np.random.default_rng(0), size // 100
    user, item = ((size // mean * rng.random(size) ** 1.5).astype(int) for mean in (20, 50))
    user[:heavy], item[-heavy:] = -1, -1
    when = 1_700_000_000 + rng.integers(_YEAR, size=size)
    return pd.DataFrame({"user": user, "item": item, "time": when})


def _cost(*arguments: str) -> tuple[float, float, float]:
    """Of a command in a process of its own, on every core."""
    began, quiet = time.perf_counter(), subprocess.DEVNULL
    process = subprocess.Popen([sys.executable, "-m", "sprank", *arguments], stdout=quiet)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise click.ClickException(f"sprank {arguments[0]} failed.")
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e3


if __name__ == "__main__":
    main()
