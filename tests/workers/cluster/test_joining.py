"""The seam on a cluster of several nodes that someone else started."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psutil
import pytest

from sprank import threads
from sprank.errors import InputError, SprankError
from sprank.workers.cluster import connect
from sprank.workers.cluster.internals import has_no_autoscaler
from tests.workers.cluster import functions as f
from tests.workers.cluster.processes import (
    LOOPBACK,
    PATIENCE,
    free_port,
    is_listening,
    python,
    wait_until,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def ray(address):
    """Ray as a calling program has initialised it, once the cluster's CPUs are all free."""
    import ray

    ray.init(address, log_to_driver=False)
    wait_until(lambda: ray.available_resources().get("CPU") == 2)
    yield ray
    ray.shutdown()


def sizes(workers):
    with workers.hold(f.size, range(workers.count)) as shards:
        return shards.apply(f.same)


def wait_for_free(ray, cpus):
    wait_until(lambda: ray.available_resources().get("CPU", 0) == cpus)


@pytest.mark.lowest
def test_each_node_gets_one_actor_with_its_free_cpus_as_threads(ray, cluster):
    with cluster.extra_node(3) as large:
        wait_for_free(ray, 5)
        with connect(None, None) as workers, workers.hold(f.pid, range(workers.count)) as shards:
            assert len(set(shards.apply(f.same))) == 3
            found = sizes(workers)
        assert len({node for node, *_ in found}) == 3
        assert sorted(size[1:] for size in found) == [(1, 1)] * 2 + [(3, 3)] * 3  # by shard
        wait_for_free(ray, 5)
        with connect(None, None, 2) as workers:
            assert threads.count() == 2
            assert sorted(size[1:] for size in set(sizes(workers))) == [(2, 1), (2, 1), (2, 2)]
            wait_for_free(ray, 1)
            with connect(None, None) as others:
                assert sizes(others) == [(large, 1, 1)]


def test_given_threads_are_obeyed_also_above_the_cpus(ray, cluster):
    wait_until(has_no_autoscaler)
    with cluster.extra_node(2):
        for count, cpus in (1, 2), (2, 1):
            wait_for_free(ray, 4)
            with connect(count, None, 5) as workers:
                assert [size[1:] for size in sizes(workers)] == [(5, cpus)] * count


def test_an_actors_threads_take_items_side_by_side(ray):
    with connect(1, None, 2) as workers:
        assert workers.map(f.meet, range(4)) == [0, 1, 2, 3]
        with pytest.raises(InputError, match=r"^-1 is negative"):
            workers.map(f.refuse_negative, [0, 1, -1, -20, 4])


def test_a_successor_may_be_smaller_and_on_another_node(ray, cluster, monkeypatch):
    monkeypatch.setenv("SPRANK_FAULT_TIMEOUT", "3")
    with ExitStack() as stack:
        with cluster.extra_node(2):
            wait_for_free(ray, 4)
            workers = stack.enter_context(connect(None, None))
            shards = stack.enter_context(workers.hold(f.same, range(workers.count)))
        with cluster.extra_node(1) as new:
            wait_until(lambda: (new, 1, 1) in shards.apply(f.size))
            assert shards.apply(f.same) == [0, 1, 2, 3]


def test_actors_get_the_drivers_copy_of_sprank(address, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with connect(1, address) as workers:
        [found] = workers.map(f.surroundings, [0])
    assert "py_modules_files" in found["package"]


def test_the_callers_ray_is_used_and_left_running(ray):
    with connect(None, None) as workers, workers.hold(f.node, range(2)) as shards:
        assert workers.count == 2
        assert len(set(shards.apply(f.same))) == 2
    assert ray.is_initialized()
    wait_until(lambda: ray.available_resources().get("CPU") == 2)


def test_an_address_that_the_callers_ray_overrides_gets_a_warning(ray, address, caplog):
    with connect(1, address):
        assert "not used" not in caplog.text
    with connect(1, f"{LOOPBACK}:{free_port()}"):
        assert f"--address is not used: this program has joined Ray at {address}" in caplog.text


def test_others_stand_in_for_a_lost_node_until_there_is_a_new_one(ray, cluster, monkeypatch):
    monkeypatch.setenv("SPRANK_FAULT_TIMEOUT", "3")
    with ExitStack() as stack:
        with cluster.extra_node(1) as doomed:
            workers = stack.enter_context(connect(3, None))
            shards = stack.enter_context(workers.hold(f.Tracked, "abcdef"))
            assert doomed in shards.apply(f.node)
        assert len(set(shards.apply(f.node))) == 2
        assert sorted(map(len, shards.apply(f.alive))) == [3] * 6
        with cluster.extra_node(1) as new:
            wait_until(lambda: new in shards.apply(f.node))
            assert shards.apply(f.alive) == [["a", "d"], ["b", "e"], ["c", "f"]] * 2


def test_others_stand_in_for_a_frozen_node(ray, cluster, monkeypatch):
    monkeypatch.setenv("SPRANK_FAULT_TIMEOUT", "2")
    with (
        cluster.extra_node(1) as node,
        ExitStack() as thaw,
        connect(3, None) as workers,
        workers.hold(f.same, range(3)) as shards,
    ):
        actor = psutil.Process(shards.apply(f.pid)[shards.apply(f.node).index(node)])
        for process in (actor.parent(), actor):
            process.suspend()
            thaw.callback(process.resume)
        assert shards.apply(f.same) == [0, 1, 2]
        assert node not in shards.apply(f.node)


def test_busy_cpus_end_in_a_message_and_new_ones_are_used(ray, cluster, monkeypatch, caplog):
    with connect(2, None):
        wait_until(lambda: not ray.available_resources().get("CPU"))
        with monkeypatch.context() as patch:
            patch.setenv("SPRANK_START_TIMEOUT", "1")
            patch.setenv("SPRANK_JOIN_TIMEOUT", "1e-9")
            with pytest.raises(SprankError, match="gave 0 of 1 workers in 1 s"), connect(1, None):
                pass
        assert caplog.text.count("too few CPUs are free") == 1
        with ExitStack() as stack:
            autoscaler = threading.Timer(1, stack.enter_context, [cluster.extra_node(2)])
            autoscaler.start()
            with connect(None, None) as workers:
                assert [size[1:] for size in sizes(workers)] == [(2, 2)]
            autoscaler.join()


def test_losing_every_worker_for_good_ends_in_a_message(ray, cluster, monkeypatch):
    with connect(2, None), ExitStack() as stack:
        with cluster.extra_node(1):
            monkeypatch.setenv("SPRANK_START_TIMEOUT", "8")
            workers = stack.enter_context(connect(1, None))
        with pytest.raises(SprankError, match="Every worker is lost"):
            workers.map(f.same, [1])


def test_more_workers_than_a_fixed_cluster_has_are_refused(address, monkeypatch):
    monkeypatch.setenv("SPRANK_JOIN_TIMEOUT", "1")
    refusal = r"5 workers.*has 2\..*no node joined in 1 s.*SPRANK_JOIN_TIMEOUT"
    with pytest.raises(SprankError, match=refusal), connect(5, address):
        pass


def test_a_node_may_still_join_a_fixed_cluster(ray, cluster, caplog):
    def join_late():
        wait_until(lambda: "Waiting for the cluster to grow" in caplog.text)
        stack.enter_context(cluster.extra_node(1))

    wait_until(has_no_autoscaler)
    with caplog.at_level("INFO", "sprank"), ExitStack() as stack, ThreadPoolExecutor() as thread:
        thread.submit(join_late)
        with connect(3, None) as workers, workers.hold(f.node, range(3)) as shards:
            assert len(set(shards.apply(f.same))) == 3


def test_ray_clients_address_is_refused(monkeypatch):
    client = f"ray://{LOOPBACK}:{free_port()}"
    with pytest.raises(InputError, match=r"Ray Client.*ray job submit"), connect(1, client):
        pass
    monkeypatch.setenv("RAY_ADDRESS", client)
    with pytest.raises(InputError, match=r"RAY_ADDRESS.*Ray Client"), connect(1, "auto"):
        pass


CLIENT = """
import sys, ray
from sprank import InputError, SupervisedPageRank

ray.init(sys.argv[1])
try:
    SupervisedPageRank(workers=1).fit("data/example")
except InputError as error:
    print(error)
print("Still connected:", ray.cluster_resources()["CPU"])
"""


def test_a_program_connected_through_ray_client_is_refused(cluster):
    port, options = free_port(), {"env": cluster.environment, "stderr": None}
    server = "--mode", "legacy", "--host", LOOPBACK, "--port", port, "--address", cluster.address
    with python("-m", "ray.util.client.server", *server, **options):
        wait_until(lambda: is_listening(port))
        with python("-c", CLIENT, f"ray://{LOOPBACK}:{port}", **options) as program:
            out, _ = program.communicate(timeout=PATIENCE)
    assert re.search(r"Ray Client.*connected that way.*\nStill connected: 2", out)


def test_an_address_where_nothing_listens():
    nowhere = f"{LOOPBACK}:{free_port()}"
    with pytest.raises(SprankError, match="No Ray cluster answers"), connect(1, nowhere):
        pass


@pytest.mark.parametrize("text", [f"http://{LOOPBACK}:8265", LOOPBACK, f"{LOOPBACK}:99999"])
def test_an_address_of_the_wrong_form(text):
    with pytest.raises(InputError, match="HOST:PORT"), connect(1, text):
        pass


def test_a_wrong_token(address, monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "stale")
    with pytest.raises(SprankError, match=r"(?s)Cannot join.*token"), connect(1, address):
        pass


def test_nodes_that_cannot_import_a_dependency(ray, tmp_path):
    (tmp_path / "pyarrow.py").write_text("raise ModuleNotFoundError('No module named pyarrow')")
    address = ray.get_runtime_context().gcs_address
    ray.shutdown()
    ray.init(address, runtime_env={"env_vars": {"PYTHONPATH": str(tmp_path)}})
    with pytest.raises(SprankError, match=r"cannot start.*named pyarrow"), connect(1, None):
        pass


def test_the_dashboards_port_is_not_the_address(cluster):
    dashboard = cluster.jobs_url.removeprefix("http://")
    with pytest.raises(InputError, match="dashboard"), connect(1, dashboard):
        pass
