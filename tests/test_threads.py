"""The thread pool, and the default number of threads."""

import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sprank import InputError, threads


def test_so_many_threads_work_at_once_and_none_outlives_the_block():
    before, together = threading.active_count(), threading.Barrier(5, timeout=30)

    def work(item):
        together.wait()
        return item, threading.get_ident()

    with threads.using(5):
        items, idents = zip(*threads.map(work, range(20)), strict=True)
    assert items == tuple(range(20))
    assert len(set(idents)) == 5
    assert threading.active_count() == before


def test_an_idle_thread_takes_the_items_of_a_busy_one():
    rest_done = threading.Event()

    def work(item):
        if item == 9:
            rest_done.set()
        return rest_done.wait(30) if item == 0 else True

    with threads.using(2):
        assert all(threads.map(work, range(10)))


def test_calls_nest():
    with threads.using(3):
        found = threads.map(lambda i: threads.map(lambda j: i * j, range(4)), range(6))
    assert found == [[i * j for j in range(4)] for i in range(6)]


def test_the_earliest_error_ends_the_call_after_the_items_in_progress():
    started, ended = [], []

    def work(item):
        started.append(item)
        time.sleep(0.05 if item == 3 else 0.001)
        ended.append(item)
        if item in (3, 5):
            raise InputError(f"item {item}")

    with threads.using(4):
        with pytest.raises(InputError, match="item 3"):
            threads.map(work, range(10_000))
        assert sorted(started) == sorted(ended)
        assert len(started) < 10_000
        assert threads.map(abs, [-1, -2]) == [1, 2]


def test_a_signal_ends_the_call(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    started = []

    def work(item):
        started.append(item)
        if item == 10:
            os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.001)

    with threads.using(3), pytest.raises(KeyboardInterrupt):
        threads.map(work, range(100_000))
    assert len(started) < 100_000


@given(st.lists(st.floats(0, 1e7), max_size=300), st.integers(1, 40))
def test_shares_cover_each_item_once(costs, count):
    with threads.using(count):
        shares = threads.shares(np.array(costs))
    assert [at for share in shares for at in range(len(costs))[share]] == list(range(len(costs)))


def test_little_work_wakes_no_thread_and_much_is_cut_ever_finer():
    with threads.using(4):
        assert threads.shares(np.full(100, 1e3)) == [slice(0, 100)]
        sizes = [share.stop - share.start for share in threads.shares(np.full(6400, 1e5))]
    assert sizes[0] == 800
    assert sizes[-1] < 200


@pytest.mark.parametrize("count", [0, -1, True, 1.5, "2", 10**6])
def test_a_bad_count_is_refused(count):
    with pytest.raises(InputError, match="--threads must be from 1"), threads.using(count):
        pass


@pytest.mark.parametrize(("variable", "expected"), [("3", 3), ("7,2", 7), ("", 1), ("0", 1)])
def test_the_default_is_omp_num_threads_or_else_within_the_quota(monkeypatch, variable, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    monkeypatch.setattr(threads, "cpu_quota", lambda: 0.5)
    assert threads.default_count() == expected


@pytest.mark.skipif(sys.platform != "linux", reason="needs CPU affinity")
def test_the_default_follows_affinity_and_a_given_count_does_not(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    program = """
import os
from sprank import threads
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
for given in None, 4:
    with threads.using(given):
        print(threads.count())
"""
    assert subprocess.check_output([sys.executable, "-c", program]).split() == [b"1", b"4"]


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 2.5),
        ("0::/", {"cpu.max": "max 100000"}, np.inf),
        ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "800000 100000"}, 2),
        ("4:cpu,cpuacct:/host", {"cpu/cpu.cfs_quota_us": "3", "cpu/cpu.cfs_period_us": "1"}, 3),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
    ],
)
def test_the_quota_of_a_control_group(tmp_path, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert threads.cpu_quota(tmp_path) == expected
