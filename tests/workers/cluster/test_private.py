"""A private Ray is quiet, and leaves nothing behind however its driver ends."""

import os
import signal
import tempfile
from pathlib import Path

import psutil
import pytest

from sprank.errors import InputError
from sprank.workers.cluster import connect
from tests.workers.cluster import functions as f
from tests.workers.cluster.processes import PATIENCE, python, wait_until, wait_until_gone

pytestmark = pytest.mark.slow

DRIVER = """
import sys
from pathlib import Path
from sprank.workers.cluster import connect
from sprank.errors import Stopped
from sprank.cli.signals import stop_on_signals
from tests.workers.cluster.functions import announce_and_hang

try:
    with stop_on_signals(), connect(1, None) as workers:
        workers.map(announce_and_hang, [Path(sys.argv[1])])
except Stopped as stop:
    sys.exit(128 + stop.signal_number)
"""


@pytest.fixture
def temp():
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        yield Path(folder)


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_a_signal_ends_a_long_call_and_every_process(number, status, temp, tmp_path):
    with python("-c", DRIVER, tmp_path / "busy", env={**os.environ, "TMPDIR": str(temp)}) as driver:
        wait_until((tmp_path / "busy").exists)
        family = driver.children(recursive=True)
        assert list(temp.iterdir())
        os.killpg(driver.pid, number)
        assert driver.communicate(timeout=PATIENCE) == ("", "")
        assert driver.returncode == status
    wait_until_gone(family)
    assert not list(temp.iterdir())


def test_a_signal_while_ray_starts_leaves_nothing(temp, tmp_path):
    with python("-c", DRIVER, tmp_path / "busy", env={**os.environ, "TMPDIR": str(temp)}) as driver:
        wait_until(lambda: len(driver.children(recursive=True)) > 2)
        family = driver.children(recursive=True)
        os.killpg(driver.pid, signal.SIGINT)
        assert driver.wait(PATIENCE) == 130
    wait_until_gone(family)
    assert not list(temp.iterdir())


@pytest.mark.lowest
def test_the_caller_is_left_as_it_was(monkeypatch, tmp_path, capfd):
    import ray

    def state():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        return dict(os.environ), handlers

    too_long_for_sockets = tmp_path / ("x" * 100)
    too_long_for_sockets.mkdir()
    monkeypatch.setenv("TMPDIR", str(too_long_for_sockets))
    before, children = state(), psutil.Process().children()
    with connect(None, None) as workers:
        assert 1 <= workers.count <= os.cpu_count()
        assert workers.map(f.same, [1]) == [1]
        assert state() == before
    assert state() == before
    assert psutil.Process().children() == children
    assert not ray.is_initialized()
    assert capfd.readouterr() == ("", "")


def test_ray_is_imported_only_to_connect():
    with python("-c", "import sys, sprank.workers.cluster; print('ray' in sys.modules)") as process:
        assert process.stdout.read() == "False\n"


@pytest.mark.parametrize("text", ["soon", "0", "-1", "nan", "inf"])
def test_a_deadline_must_be_a_time(monkeypatch, text):
    monkeypatch.setenv("SPRANK_FAULT_TIMEOUT", text)
    with pytest.raises(InputError, match="SPRANK_FAULT_TIMEOUT must be"), connect(1, None):
        pass
