"""The preset's time against another checkout's: python -m jobs.benchmark.preset --help"""

import json
import os
import resource
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import click

from sprank.cli.output import figure, table

_FOLDER = click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path)


@click.command()
@click.argument("other", type=_FOLDER)
@click.argument("data", type=_FOLDER, nargs=-1, required=True)
@click.option("--rounds", default=3, help="How many turns each checkout gets.")
@click.option("--flags", default="", help="More flags for `train`, in both checkouts.")
def main(other: Path, data: tuple[Path, ...], rounds: int, flags: str) -> None:
    """Time `train DATA --preset quality` here and in the checkout OTHER, in alternating turns.

    The figures are medians. A turn that had to compile kernels is taken again.
    """
    checkouts = {"other": other, "this": Path(__file__).resolve().parents[2]}
    for folder in data:
        turns = [
            [_train(checkout, folder, shlex.split(flags)) for checkout in checkouts.values()]
            for _ in range(rounds)
        ]
        rows = []
        for name in turns[0][0]:
            theirs, ours = (statistics.median(turn[k][name] for turn in turns) for k in (0, 1))
            rows.append([name, *(figure(value, ".4g") for value in (theirs, ours, theirs / ours))])
        table([str(folder), *checkouts, "ratio"], rows)


def _train(checkout: Path, data: Path, flags: list[str], again: bool = True) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        run = Path(scratch, "run")
        command = "-m", "sprank", "train", str(data), "--preset", "quality", "--out", str(run)
        began, used = time.perf_counter(), _processor_seconds()
        ended = subprocess.run(
            [sys.executable, *command, *flags],
            cwd=checkout,
            env=os.environ | {"PYTHONPATH": str(checkout)},
            capture_output=True,
            text=True,
            check=False,
        )
        times = {"s": time.perf_counter() - began, "processor s": _processor_seconds() - used}
        if ended.returncode:
            raise SystemExit(f"Training failed in {checkout}:\n{ended.stderr}")
        metrics = json.loads((run / "metrics.json").read_text())
    if again and "Compiling" in ended.stderr:
        return _train(checkout, data, flags, again=False)
    metric = metrics.get("metric", "ndcg@10")
    return times | {"steps": metrics["steps"], metric: metrics["models"]["learned"][metric]}


def _processor_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


if __name__ == "__main__":
    main()
