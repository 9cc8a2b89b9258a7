"""Long work names its tasks, and a thread shows the innermost one on standard error.

It takes a thread, since one call of a kernel, of its compiler or of a reader can last a minute.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import timedelta

from sprank.wording import printable

_LINE_EVERY, _DRAW_EVERY, _BAR_WIDTH = 5.0, 0.25, 16


@dataclass
class Task:
    name: str
    detail: str = ""
    done: int = 0
    total: int = 0
    """0 where the amount of work is not known."""
    began: float = field(default_factory=time.monotonic)

    def advance(self, done: int, total: int, unit: str) -> None:
        self.done, self.total, self.detail = done, total, f"{done:,} of {total:,} {unit}"

    def __str__(self) -> str:
        seconds, tense = time.monotonic() - self.began, "so far"
        if 0 < self.done < self.total:
            seconds, tense = seconds / self.done * (self.total - self.done), "left"
        figures = f"{self.detail}  {timedelta(seconds=round(min(seconds, 1e9)))} {tense}"
        return printable(f"{self.name}: {figures.lstrip()}")


_Draw = Callable[[Task, bool], None]
"""Shows a task, if that is due or is wanted at once."""


class _Display:
    def __init__(self) -> None:
        self.tasks: list[Task] = []
        self._drawing = threading.Lock()

    @contextmanager
    def opened(self) -> Iterator[None]:
        ended = threading.Event()

        def repeat() -> None:
            while not ended.wait(_DRAW_EVERY):
                self.refresh()

        with _style() as self._draw:
            thread = threading.Thread(target=repeat, daemon=True)
            thread.start()
            try:
                yield
            finally:
                ended.set()
                thread.join()

    def refresh(self, at_once: bool = False) -> None:
        with self._drawing:
            for task in self.tasks[-1:]:
                self._draw(task, at_once)


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def shown() -> Iterator[None]:
    """Show the tasks that begin within this block. Elsewhere tasks are silent."""
    token = _display.set(_Display())
    try:
        yield
    finally:
        _display.reset(token)


@contextmanager
def task(name: str) -> Iterator[Task]:
    own = Task(name)
    with ExitStack() as stack:
        if display := _display.get():
            if not display.tasks:  # open only during a task, so it is gone when results are printed
                stack.enter_context(display.opened())
            display.tasks.append(own)
            stack.callback(display.tasks.pop)
        yield own


def advance(done: int, total: int, unit: str) -> None:
    """Advance the current task, from code that did not begin it."""
    if (display := _display.get()) and display.tasks:
        display.tasks[-1].advance(done, total, unit)


def refresh(at_once: bool) -> None:
    """Show the current task without waiting for the thread, which may not see it at all."""
    if display := _display.get():
        display.refresh(at_once)


def _style() -> AbstractContextManager[_Draw]:
    if "ipykernel" in sys.modules:
        return _notebook_bar()
    return _terminal_bar() if sys.stderr.isatty() else _lines()


@contextmanager
def _lines() -> Iterator[_Draw]:
    """Work that ends within the interval writes nothing."""
    due = time.monotonic() + _LINE_EVERY

    def draw(task: Task, at_once: bool) -> None:
        nonlocal due
        if at_once or time.monotonic() >= due:
            due = time.monotonic() + _LINE_EVERY
            _write(f"{task}\n")

    yield draw


@contextmanager
def _terminal_bar() -> Iterator[_Draw]:
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def draw(task: Task, at_once: bool) -> None:
        row = Table.grid(padding=(0, 1))
        bar = ProgressBar(task.total or None, task.done, _BAR_WIDTH)
        row.add_row(bar, Text(str(task), no_wrap=True))
        live.update(row, refresh=at_once)

    with Live(console=Console(stderr=True), transient=True, redirect_stdout=False) as live:
        live.console.show_cursor()  # a second Ctrl-C would leave it hidden
        yield draw


@contextmanager
def _notebook_bar() -> Iterator[_Draw]:
    """Notebooks obey a carriage return, whereas rich's bar needs widgets there."""
    line, due = "", 0.0

    def draw(task: Task, at_once: bool) -> None:
        nonlocal line, due
        bar = "\N{FULL BLOCK}" * (_BAR_WIDTH * task.done // max(task.total, 1))
        line = f"|{bar:{_BAR_WIDTH}}| {task}".ljust(len(line))
        if at_once or time.monotonic() >= due:
            due = time.monotonic() + _DRAW_EVERY
            _write(f"\r{line}")

    try:
        yield draw
    finally:
        _write(f"\r{line}\n")


def _write(text: str) -> None:
    print(text, end="", file=sys.stderr, flush=True)
