"""A training's steps as a task of the progress display."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sprank import progress
from sprank.training.session import Progress


@contextmanager
def showing_steps(limit: int | None) -> Iterator[Callable[[Progress], None]]:
    """Yields a listener for a session that ends at step `limit`. The time left is the stage's."""
    first: int | None = None

    def show(now: Progress) -> None:
        nonlocal first
        is_first = first is None
        if first is None or now.stage != task.name or now.step <= first:
            first, task.name, task.began = now.step, now.stage, time.monotonic()
        left = now.left if limit is None else min(now.left, max(limit - now.step, 0))
        task.done, task.total = now.step - first, now.step - first + left
        task.detail = f"step {now.step:,}  loss {now.best:.5g}"
        progress.refresh(at_once=is_first)

    with progress.task("Preparing to train") as task:
        yield show
