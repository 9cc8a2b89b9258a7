"""Results on standard output, and progress on standard error. Names are never read as markup."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import click

from sprank.ranking.metrics import family
from sprank.training.session import Progress
from sprank.wording import counted, printable

_LOG_EVERY = 5.0


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Aligned columns, the first to the left. Nothing is cut, whatever the terminal's width."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for index, (first, *rest) in enumerate(lines):
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        click.secho("  ".join([first.ljust(widths[0]), *cells]).rstrip(), bold=not index)


def facts(values: Mapping[str, str]) -> None:
    width = max(map(len, values), default=0)
    for name, value in values.items():
        click.echo(f"{name:{width}}  {printable(value)}")


def comparison(
    summary: Mapping[str, Any],
    which: str = "",
    extra: Mapping[str, Mapping[str, str]] | None = None,
) -> None:
    """Print a `Comparison.summary()`, with `extra` columns by model."""
    mode = "judged nodes only" if summary["unjudged"] == "skip" else "unjudged nodes as gain 0"
    queries = f"{counted(summary['queries'], 'query')} {which}".rstrip()
    columns = list(summary["models"][summary["baseline"]])
    metrics = family(columns)
    click.echo(f"On {queries}; {metrics} with {mode}:\n")
    extra, rows = extra or {}, []
    for name, means in summary["models"].items():
        cells = [figure(means[m], ".5g" if m == "loss" else ".4f") for m in columns]
        rows.append([name, *cells, *(column.get(name, "-") for column in extra.values())])
        if tests := summary["tests"].get(name):
            p_values = (figure(tests.get(metric, {}).get("p"), ".2g") for metric in columns)
            rows.append(["  p, paired t-test", *p_values, *[""] * len(extra)])
    table(["model", "loss", *(metric.upper() for metric in columns[1:]), *extra], rows)
    if count := summary["queries_with_nothing_relevant"]:
        click.echo(f"\nQueries with nothing relevant, which count with {metrics} 0: {count:,}.")
    if count := summary["queries_without_labels"]:
        click.echo(f"\nQueries without labels, which {metrics} leaves out: {count:,}.")


def figure(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


class _Pace:
    """How far a stage has come, and the time that it has left."""

    def __init__(self, limit: int | None) -> None:
        self.limit, self.stage, self.first, self.began = limit, "", 0, 0.0

    def __call__(self, now: Progress) -> tuple[int, int, str]:
        if now.stage != self.stage or now.step <= self.first:
            self.stage, self.first, self.began = now.stage, now.step, time.monotonic()
        done = now.step - self.first
        left = now.left if self.limit is None else min(now.left, max(self.limit - now.step, 0))
        text = f"step {now.step:,}  loss {now.best:.5g}"
        if done:
            seconds = min((time.monotonic() - self.began) / done * left, 1e9)
            text += f"  {timedelta(seconds=round(seconds))} left in this run"
        return done, done + left, text


@contextmanager
def progress(limit: int | None = None) -> Iterator[Callable[[Progress], None]]:
    """A bar on a terminal; otherwise a line every few seconds."""
    pace = _Pace(limit)
    if sys.stderr.isatty():
        yield from _bar(pace)
        return
    due = 0.0

    def show(now: Progress) -> None:
        nonlocal due
        figures = pace(now)[2]
        if time.monotonic() >= due:
            click.echo(f"{now.stage}: {figures}", err=True)
            due = time.monotonic() + _LOG_EVERY

    yield show


def _bar(pace: _Pace) -> Iterator[Callable[[Progress], None]]:
    from rich import progress as rich
    from rich.console import Console

    column = rich.TextColumn("{task.description}", markup=False)
    bar = rich.Progress(
        rich.BarColumn(16),
        column,
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
    )
    with bar:
        bar.console.show_cursor()  # a second Ctrl-C would leave it hidden
        task = bar.add_task("Loading", total=None)

        def show(now: Progress) -> None:
            done, total, text = pace(now)
            bar.update(task, description=f"{now.stage}: {text}", completed=done, total=total)

        yield show
