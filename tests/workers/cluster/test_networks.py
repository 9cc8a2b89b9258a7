"""Networks on real actors: the same bytes as in one process, and one stored copy of the graph."""

import os
import signal

import numpy as np
import psutil
import pytest
import ray

from sprank.datasets.dataset import Placement, open_dataset, selections_for
from sprank.workers.cluster import connect
from sprank.workers.cluster.session import session
from sprank.workers.seam import each
from tests.candidates import LAYOUTS, with_candidates
from tests.data import source_of, write_tables
from tests.evaluation.test_recommenders import QUICK, interactions
from tests.networks import network_model, random_network
from tests.training.runs import result
from tests.training.test_kinds import FLAGS, asking_for_relations
from tests.workers.cluster import mappings
from tests.workers.cluster.processes import PATIENCE, actors_below, python, wait_until
from tests.workers.cluster.runs import STEPS, saved_step, wait_for_checkpoint

pytestmark = pytest.mark.slow


def test_a_run_survives_a_killed_actor_and_a_stop(network, sprank, tmp_path):
    options = "--workers", 2, "--checkpoint-every", 0
    with python("-m", "sprank", *network.train(tmp_path), *options) as driver:
        wait_for_checkpoint(driver, tmp_path, 5)
        driver.suspend()
        actors_below(driver)[0].kill()
        step = saved_step(tmp_path)
        driver.resume()
        wait_for_checkpoint(driver, tmp_path, int(max(tmp_path.glob("*/*.ckpt")).name[:8]) + 10)
        os.killpg(driver.pid, signal.SIGINT)
        _, messages = driver.communicate(timeout=PATIENCE)
        assert driver.returncode == 130, messages
    assert "Lost worker" in messages
    assert step < (step := saved_step(tmp_path)) < STEPS
    outcome = sprank(*network.train(tmp_path), "--resume", "--workers", 1)
    assert f"Resuming from step {step:,}" in outcome.err
    network.check(tmp_path)


def test_a_graph_larger_than_the_object_store_is_still_shared(monkeypatch):
    monkeypatch.setenv("RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES", str(80 << 20))
    array = np.ones(100 << 17)
    with connect(2, None) as workers, workers.hold(mappings.second, [0, 1], array) as shards:
        assert ray.cluster_resources()["object_store_memory"] < array.nbytes
        assert shards.apply(np.sum) == [len(array)] * 2
        first, second = shards.apply(mappings.place_of_array)
    assert first == second
    assert first.is_shared


class TestOnOneRay:
    @pytest.fixture(scope="class", autouse=True)
    @staticmethod
    def _ray():
        with session(None, in_job=False, cpus=3, timeout=PATIENCE):
            yield

    @pytest.mark.parametrize("workers", [1, 2])
    @pytest.mark.parametrize("flags", ["--batch 4 --steps 40", "--method lbfgs --steps 8"])
    def test_training(self, network, sprank, tmp_path, workers, flags):
        for count in (0, workers):
            out = tmp_path / str(count)
            placement = "--workers", count, "--threads", count or 1
            sprank("train", network.data, *flags.split(), "--out", out, *placement)
        assert result(out) == result(tmp_path / "0")
        assert (out / "metrics.json").read_bytes() == (tmp_path / "0/metrics.json").read_bytes()

    def test_the_rivals_on_interactions(self, sprank, tmp_path):
        data, found = write_tables(tmp_path / "data", interactions()), []
        for workers in 0, 2:
            sprank("train", data, *QUICK, "--out", tmp_path / str(workers), "--workers", workers)
            found.append((tmp_path / str(workers) / "metrics.json").read_text())
        assert found[0] == found[1]
        assert "rp3beta" in found[0]

    @pytest.mark.parametrize("workers", [1, 2])
    def test_ranking(self, network, sprank, tmp_path, workers):
        sprank("rank", network.data, network.run, "--out", tmp_path / "s.csv", "--workers", workers)
        assert (tmp_path / "s.csv").read_bytes() == network.scores.read_bytes()

    @pytest.mark.parametrize("as_graphs", [False, True])
    def test_kinds(self, sprank, tmp_path, as_graphs):
        data = write_tables(tmp_path / "data", asking_for_relations(as_graphs=as_graphs))
        for workers in (0, 2):
            run, placement = tmp_path / str(workers), ("--workers", workers)
            sprank("train", data, "--out", run, *FLAGS, "--steps", 6, *placement)
            sprank("rank", data, run, "--out", tmp_path / f"{workers}.csv", *placement)
        assert result(tmp_path / "2") == result(tmp_path / "0")
        assert (tmp_path / "2.csv").read_bytes() == (tmp_path / "0.csv").read_bytes()

    def test_more_workers_than_queries(self, sprank, tmp_path):
        data = write_tables(tmp_path / "data", random_network(queries=2))
        for workers in (0, 3):
            run, flags = tmp_path / str(workers), ("--workers", workers)
            sprank("train", data, "--out", run, "--steps", 10, "--test-share", 0, *flags)
            sprank("rank", data, run, "--out", tmp_path / f"{workers}.csv", *flags)
        assert result(tmp_path / "3") == result(tmp_path / "0")
        assert (tmp_path / "3.csv").read_bytes() == (tmp_path / "0.csv").read_bytes()

    @LAYOUTS
    def test_candidates(self, sprank, tmp_path, layout):
        tables = layout(with_candidates(random_network(grades=(2, 0, 1))))
        data = write_tables(tmp_path / "data", tables)
        for workers in (0, 2):
            run, flags = tmp_path / str(workers), ("--workers", workers)
            sprank("train", data, "--out", run, "--steps", 10, "--unjudged", "zero", *flags)
            sprank("rank", data, run, "--out", run / "s.csv", *flags)
        assert result(run) == result(tmp_path / "0")
        assert (run / "s.csv").read_bytes() == (tmp_path / "0/s.csv").read_bytes()
        sprank("train", data, "--out", run, "--resume", "--steps", 11, "--workers", 0)

    @pytest.mark.skipif(not psutil.LINUX, reason="reads /proc")
    def test_actors_share_one_copy_which_goes_with_the_data_set(self):
        source = source_of(random_network(nodes=3000, queries=4))
        wait_until(lambda: mappings.stored_bytes() == 0)
        with open_dataset(source, Placement(2), selections_for([network_model(0)])) as dataset:
            (one, first), (other, second) = each(dataset.shards, mappings.places_of_graph)
            # Large requests pass through the store too, and leave it a moment later.
            wait_until(lambda: 1 < mappings.stored_bytes() / dataset.network.nbytes < 1.1)
        assert len({one, other, os.getpid()}) == 3
        assert first == second
        assert all(place.is_shared for place in first)
        wait_until(lambda: mappings.stored_bytes() == 0)

    def test_workers_that_stay_let_go_of_what_they_held(self):
        with connect(2, None) as workers:
            with workers.hold(mappings.second, [0, 1], np.ones(1 << 20)) as shards:
                assert mappings.stored_bytes() >= 8 << 20
            wait_until(lambda: mappings.stored_bytes() == 0)
            assert workers.map(abs, [-1, -2]) == [1, 2]
        del shards  # only now, as a caller might keep it
