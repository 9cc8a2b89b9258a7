"""Show a training's progress on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

import click

from sprank.training.session import Progress

_LOG_EVERY, _DRAW_EVERY, _WIDTH = 5.0, 0.25, 16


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
    """A bar on a terminal or in a notebook; otherwise a line every few seconds."""
    pace = _Pace(limit)
    if "ipykernel" in sys.modules:
        yield from _plain_bar(pace)
        return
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
        rich.BarColumn(_WIDTH),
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


def _plain_bar(pace: _Pace) -> Iterator[Callable[[Progress], None]]:
    """Notebooks obey a carriage return, whereas rich's bar needs widgets there."""
    line, due = "", 0.0

    def show(now: Progress) -> None:
        nonlocal line, due
        done, total, text = pace(now)
        bar = "\u2588" * (_WIDTH * done // max(total, 1))
        line = f"|{bar:{_WIDTH}}| {now.stage}: {text}".ljust(len(line))
        if time.monotonic() >= due:
            click.echo(f"\r{line}", err=True, nl=False)
            due = time.monotonic() + _DRAW_EVERY

    try:
        yield show
    finally:
        click.echo(f"\r{line}", err=True)
