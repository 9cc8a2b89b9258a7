"""`--threads` and `threads` change no result, and leave the host program as it was."""

import os
import signal
import subprocess
import sys
import threading
import time

import numba
import pyarrow as pa
import pytest
from threadpoolctl import threadpool_info

from sprank import InputError, SupervisedPageRank, threads
from sprank.engines import per_query
from tests.data import random_tables, write_tables
from tests.networks import random_network

pytestmark = pytest.mark.slow
KINDS = {"graphs": random_tables, "batches": random_tables, "network": random_network}


@pytest.fixture(autouse=True)
def smallest_shares(monkeypatch):
    monkeypatch.setattr(threads, "LEAST_SHARE", 1)


@pytest.mark.parametrize(
    "flags", ["--method gf2", "--method adam --batch 20 --link exp --stay", "--preset quality"]
)
@pytest.mark.parametrize("kind", KINDS)
def test_a_run_resumes_on_other_threads_to_the_same_results(
    sprank, tmp_path, monkeypatch, kind, flags
):
    if kind == "batches":
        monkeypatch.setattr("sprank.datasets.loading._BATCH_ROWS", 1000)
    data = write_tables(tmp_path / "data", KINDS[kind](queries=60))
    results = []
    for name, turns in {"one": [(1, 40)], "many": [(3, 15), (1, 25), (8, 40)]}.items():
        run, ranking = tmp_path / name, tmp_path / f"{name}.csv"
        for turn, (count, steps) in enumerate(turns):
            more = ["--threads", count, "--steps", steps, *(["--resume"] if turn else [])]
            assert (
                "taken again" not in sprank("train", data, "--out", run, *flags.split(), *more).err
            )
        sprank("rank", data, run, "--out", ranking, "--threads", count)
        figures = sprank("evaluate", data, run, "--json", "--threads", count).out
        files = run / "model.json", run / "metrics.json", ranking
        results.append([figures.replace(str(run), ""), *(file.read_text() for file in files)])
    assert results[0] == results[1]


@pytest.mark.parametrize("count", [1, 3])
def test_a_given_count_is_obeyed_and_the_host_keeps_its_settings(monkeypatch, count):
    def settings():
        pools = {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}
        numbas = numba.config.NUMBA_NUM_THREADS, numba.config.THREADING_LAYER
        return pools, numbas, pa.cpu_count(), dict(os.environ), set(threading.enumerate())

    def watched(*arguments):
        seen.add(threading.current_thread().name)
        time.sleep(0.005)
        return kernel(*arguments)

    tables, kernel, seen = random_tables(queries=40), per_query.score_queries, set()
    SupervisedPageRank(steps=1, threads=1).fit(tables)  # loads the libraries
    monkeypatch.setattr(per_query, "score_queries", watched)
    before = settings()
    model = SupervisedPageRank(steps=3, threads=count).fit(tables)
    model.predict(tables)
    assert len({name.rpartition("_")[2] for name in seen}) == count
    assert settings() == before


def test_an_error_in_a_helper_thread_ends_the_fit(monkeypatch):
    def failing(*arguments):
        if threading.current_thread() is not threading.main_thread():
            raise MemoryError
        time.sleep(0.005)
        return kernel(*arguments)

    kernel, before = per_query.score_queries, set(threading.enumerate())
    monkeypatch.setattr(per_query, "score_queries", failing)
    with pytest.raises(MemoryError):
        SupervisedPageRank(steps=50, threads=3).fit(random_tables(queries=40))
    assert set(threading.enumerate()) == before


def test_a_bad_count_is_refused_in_each_front_ends_words(sprank, tmp_path):
    data = write_tables(tmp_path / "data", random_tables())
    assert "--threads must be" in sprank("check", data, "--threads", 0, status=2).err
    with pytest.raises(InputError, match="`threads` must be"):
        SupervisedPageRank(threads=-1).fit(data)


def test_sigterm_stops_a_run_on_threads_and_leaves_a_checkpoint(sprank, tmp_path):
    data, run = (
        write_tables(tmp_path / "d", random_network(nodes=5000, queries=200)),
        tmp_path / "r",
    )
    train = "train", data, "--out", run, "--threads", "3", "--batch", "0"
    command = [sys.executable, "-m", "sprank", *train]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if "step 0" in line)
        process.send_signal(signal.SIGTERM)
        assert "Stopped at step" in process.stderr.read()
    assert process.returncode == 128 + signal.SIGTERM
    assert "Resuming from step" in sprank(*train, "--resume", "--steps", 1).err
