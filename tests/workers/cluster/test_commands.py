"""The commands on local actors give what they give in one process, bit for bit."""

import os
import signal

import pytest

from sprank.workers.cluster.session import session
from tests.data import random_tables, write_tables
from tests.training.runs import result
from tests.workers.cluster.processes import (
    PATIENCE,
    actors_below,
    is_alive,
    python,
    wait_until_gone,
)
from tests.workers.cluster.runs import STEPS, saved_step, wait_for_checkpoint

pytestmark = pytest.mark.slow


def test_a_run_survives_signals_and_changes_in_the_worker_count(example, sprank, tmp_path):
    step = 0
    for workers, number, status in [(1, signal.SIGKILL, -9), (2, signal.SIGINT, 130)]:
        options = "--resume", "--workers", workers, "--checkpoint-every", 0
        with python("-m", "sprank", *example.train(tmp_path), *options) as driver:
            wait_for_checkpoint(driver, tmp_path, 20 * workers)
            family = driver.children(recursive=True)
            assert len(actors_below(driver)) == workers
            os.killpg(driver.pid, number)
            out, messages = driver.communicate(timeout=PATIENCE)
            assert (driver.returncode, out) == (status, "")
        wait_until_gone(family)
        assert "Traceback" not in messages
        assert step < (step := saved_step(tmp_path)) < STEPS
    assert f"Stopped at step {step:,}" in messages
    outcome = sprank(*example.train(tmp_path), "--resume", "--workers", 3)
    assert f"Resuming from step {step:,}" in outcome.err
    example.check(tmp_path)


def test_sigterm_leaves_a_checkpoint_and_no_process(example, sprank, tmp_path):
    options = "--workers", 2, "--checkpoint-every", 3600
    with python("-m", "sprank", *example.train(tmp_path), *options) as driver:
        wait_for_checkpoint(driver, tmp_path)
        family = driver.children(recursive=True)
        driver.terminate()
        assert driver.wait(PATIENCE) == 143
        assert not any(map(is_alive, family))
    assert len(list(tmp_path.glob("checkpoints/*.ckpt"))) == 2
    sprank(*example.train(tmp_path), "--resume", "--workers", 0)
    example.check(tmp_path)


@pytest.fixture(scope="module")
def one_ray():
    """Commands use the Ray that is there, which saves starting one for each."""
    with session(None, in_job=False, cpus=3, timeout=PATIENCE):
        yield


@pytest.mark.usefixtures("one_ray")
@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.lowest), 3])
def test_any_number_of_workers_trains_the_same_model(example, sprank, tmp_path, workers):
    sprank(*example.train(tmp_path), "--workers", workers)
    example.check(tmp_path)


@pytest.mark.usefixtures("one_ray")
@pytest.mark.parametrize("method", ["gf2", "adam"])
def test_samples_do_not_depend_on_the_workers(example, sprank, tmp_path, method):
    train = "train", example.data, "--method", method, "--batch", 2, "--resume", "--out"
    sprank(*train, tmp_path / "here", "--steps", 60, "--workers", 0)
    sprank(*train, tmp_path / "ray", "--steps", 10, "--workers", 0)
    sprank(*train, tmp_path / "ray", "--steps", 60, "--workers", 2)
    assert result(tmp_path / "ray") == result(tmp_path / "here")


@pytest.mark.usefixtures("one_ray")
def test_actors_rank_and_evaluate_alike(example, sprank, tmp_path):
    sprank("rank", example.data, example.run, "--out", tmp_path / "s.csv", "--workers", 3)
    assert (tmp_path / "s.csv").read_bytes() == example.scores.read_bytes()
    evaluate = "evaluate", example.data, "pagerank", example.run, "--json", "--workers"
    assert sprank(*evaluate, 2) == sprank(*evaluate, 0)


def spoil_features(tables):
    tables["nodes"].loc[[3, 100, 200], "f1"] = float("nan")


def spoil_edges(tables):
    tables["edges"].loc[[5, 150, 400], "target"] = "nobody"


def cut_off_a_file(tables):
    tables["edges"] = 'query,source,target|q0,n0,"n1'


@pytest.mark.usefixtures("one_ray")
@pytest.mark.parametrize("spoil", [spoil_features, spoil_edges, cut_off_a_file])
def test_bad_input_gets_the_same_message_from_an_actor(sprank, tmp_path, spoil):
    tables = random_tables()
    spoil(tables)
    train = "train", write_tables(tmp_path / "data", tables), "--out", tmp_path / "run"
    assert sprank(*train, "--workers", 2, status=2) == sprank(*train, "--workers", 0, status=2)
    assert not (tmp_path / "run").exists()
