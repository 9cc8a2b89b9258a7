"""Run from the project's root: python -m jobs.benchmark --help"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import click

from jobs.benchmark import serving
from jobs.benchmark.driver import driver_cost
from jobs.benchmark.graphs import write_heavy_tailed, write_paper_size, write_tiny_queries
from jobs.benchmark.growth import cost, write
from jobs.benchmark.network import network_speed
from jobs.benchmark.scale import scale
from jobs.benchmark.speed import loading, speed
from jobs.benchmark.threads import rank_on_threads, step_on_threads
from jobs.benchmark.vast import loose_queries, write_vast
from sprank.cli.output import figure, table
from sprank.datasets.request import is_network
from sprank.tables.source import Source

T = TypeVar("T")


def _show(title: str, columns: dict[str, dict[str, float]]) -> None:
    names = dict.fromkeys(name for column in columns.values() for name in column)
    rows = [[n, *(figure(column.get(n), ".4g") for column in columns.values())] for n in names]
    table([title, *columns], rows)
    click.echo()


def _apart(function: Callable[..., T], *arguments: Any) -> T:
    """In a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def _serving(model: str, data: tuple[str, ...], threads: bool, rounds: int) -> None:
    measure = serving.threads if threads else serving.latency
    parts = {} if threads else {"a query's own graph": _apart(serving.own_graph, rounds)}
    parts |= {folder: _apart(measure, model, folder, rounds) for folder in data}
    for title, figures in parts.items():
        _show(title, {"": figures})


def _vast(scratch: str, nodes: int, rounds: int) -> None:
    folders = {f"{size:,} nodes": f"{scratch}/{size}" for size in (nodes // 10, nodes)}
    for size in nodes // 10, nodes:
        _apart(write_vast, Path(scratch, str(size)), size)
    _show("loose", _apart(loose_queries, folders, rounds))
    _show("workers", {f"{nodes:,} nodes": scale(f"{scratch}/{nodes}", rounds)})


def _growth(scratch: str) -> None:
    folders = write(scratch)
    small = folders.pop("small")
    costs = {name: _apart(cost, folder, small) for name, folder in folders.items()}
    rows = [
        [figure, *(f"{own[figure]:.3g} ({own[figure] / base:.3g}x)" for own in costs.values())]
        for figure, base in costs["base"].items()
    ]
    table(["growth", *costs], rows)


def _speed(data: str, rounds: int) -> dict[str, float]:
    return _apart(network_speed if is_network(Source(data)) else speed, data, rounds)


def _start(data: str, _: int) -> dict[str, float]:
    """From starting the command to its first step, with no kernel cache and then a warm one."""
    with tempfile.TemporaryDirectory() as scratch:
        train = "train", data, "--out", f"{scratch}/run", "--overwrite", "--steps=0", "--workers=0"
        return {
            "first step, first time, s": _seconds_until("step 0", train, scratch),
            "first step, warm cache, s": _seconds_until("step 0", train, scratch),
            "sprank --help, s": _seconds_until("Commands:", ("--help",), scratch),
        }


def _seconds_until(text: str, arguments: tuple[str, ...], cache: str) -> float:
    command, began = [sys.executable, "-m", "sprank", *arguments], time.perf_counter()
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    output = subprocess.PIPE
    with subprocess.Popen(
        command, env=environment, stdout=output, stderr=subprocess.STDOUT, text=True
    ) as process:
        assert process.stdout is not None
        times = [time.perf_counter() - began for line in process.stdout if text in line]
    if process.returncode or not times:
        raise SystemExit(f"sprank {' '.join(arguments)} failed.")
    return times[0]


_PARTS: dict[str, Callable[[str, int], dict[str, float]]] = {
    "speed": _speed,
    "loading": loading,
    "threads": step_on_threads,
    "workers": scale,
    "driver": partial(_apart, driver_cost),
    "start": _start,
}


@click.command()
@click.argument("data", nargs=-1)
@click.option("--paper-size", is_flag=True, help="Add synthetic graphs of the paper's size.")
@click.option("--heavy-tailed", type=int, metavar="NODES", help="Add one synthetic graph this big.")
@click.option(
    "--tiny-queries", type=int, metavar="N", help="Add so many synthetic ones of 4 nodes."
)
@click.option(
    "--only", type=click.Choice(list(_PARTS)), multiple=True, help="Run just these parts."
)
@click.option("--growth", is_flag=True, help="Measure only how a network's cost grows.")
@click.option(
    "--vast", type=int, metavar="NODES", help="Measure only a synthetic network this big."
)
@click.option("--serve", metavar="MODEL", help="Measure only a Ranker, on each DATA as Parquet.")
@click.option("--threads", is_flag=True, help="With --serve: measure only two threads against one.")
@click.option("--rank", metavar="MODEL", help="Measure only `rank --top 20`, on threads.")
@click.option("--rounds", default=8, help="How many turns each timing gets.")
def main(
    data: tuple[str, ...],
    paper_size: bool,
    heavy_tailed: int | None,
    tiny_queries: int | None,
    only: tuple[str, ...],
    growth: bool,
    vast: int | None,
    serve: str | None,
    threads: bool,
    rank: str | None,
    rounds: int,
) -> None:
    """Measure sprank on each DATA folder: against its peers, on Ray, and from a cold start."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    if serve:
        _serving(serve, data, threads, rounds)
        return
    if rank:
        _show("rank", {Path(own).name: rank_on_threads(own, rank, rounds) for own in data})
        return
    with tempfile.TemporaryDirectory() as scratch:
        if growth:
            _growth(scratch)
            return
        if vast:
            _vast(scratch, vast, rounds)
            return
        if paper_size:
            write_paper_size(Path(scratch, "paper-size"))
            data = (f"{scratch}/paper-size", *data)
        if heavy_tailed:
            write_heavy_tailed(Path(scratch, "heavy-tailed"), heavy_tailed)
            data = (*data, f"{scratch}/heavy-tailed")
        if tiny_queries:
            write_tiny_queries(Path(scratch, "tiny-queries"), tiny_queries)
            data = (*data, f"{scratch}/tiny-queries")
        if not data:
            raise click.UsageError("Give a DATA folder, or a flag that adds synthetic data.")
        for part in only or _PARTS:
            _show(part, {Path(folder).name: _PARTS[part](folder, rounds) for folder in data})


if __name__ == "__main__":
    main()
