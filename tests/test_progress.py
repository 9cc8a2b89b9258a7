"""Long work shows what it is doing, and short work is silent."""

import re
import threading

import pytest

from sprank import progress
from tests.data import write_tables
from tests.networks import random_network


def test_a_task_is_shown_while_its_own_thread_is_busy(monkeypatch):
    lines, written = [], threading.Event()
    monkeypatch.setattr(progress, "_LINE_EVERY", 0)
    monkeypatch.setattr(progress, "_write", lambda line: (lines.append(line), written.set()))
    with progress.shown(), progress.task("Outer"), progress.task("Inner \x1b") as task:
        task.advance(1, 4, "queries")
        written.clear()
        assert written.wait(60)
    assert re.fullmatch(r"Inner \\x1b: 1 of 4 queries  \d:\d\d:\d\d left\n", lines[-1])


def test_tasks_are_silent_unless_shown_and_leave_no_thread(capsys):
    threads = threading.active_count()
    with progress.task("Unseen"):
        progress.refresh(at_once=True)
    with pytest.raises(KeyError), progress.shown(), progress.task("Brief"):
        raise KeyError
    assert capsys.readouterr() == ("", "")
    assert threading.active_count() == threads


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("rank DATA pagerank --top 3 --out OUT.csv", r"Ranking: 1\d of 24 queries"),
        ("evaluate DATA pagerank --json", "Measuring pagerank: 12 of 24 queries"),
        ("train DATA --out OUT --steps 1 --test-share 0", "Measuring learned: 12 of 24 queries"),
    ],
)
def test_commands_count_their_queries_in_rounds_that_change_no_result(
    sprank, tmp_path, monkeypatch, command, expected
):
    data = write_tables(tmp_path / "data", random_network(queries=24))

    def run(name):
        out = str(tmp_path / name)
        outcome = sprank(*command.replace("DATA", str(data)).replace("OUT", out).split())
        written = [file.read_text() for file in tmp_path.glob(f"{name}.csv")]
        return outcome.out.replace(out, ""), written

    whole, advance, shown = run("whole"), progress.Task.advance, []
    monkeypatch.setattr("sprank.engines.scores._ROUND_WORK", 1)
    monkeypatch.setattr("sprank.engines.scores._LEAST_ROUND", 6)
    monkeypatch.setattr(
        progress.Task, "advance", lambda t, *a: (advance(t, *a), shown.append(str(t)))
    )
    assert run("rounds") == whole
    assert re.search(expected, "\n".join(shown))
