"""Actors on a private Ray behave like the loop in this process."""

import os
from functools import partial

import numpy as np
import psutil
import pytest

from sprank import threads
from sprank.errors import InputError, SprankError
from sprank.workers.cluster import connect
from sprank.workers.seam import InProcess
from tests.workers.cluster import functions as f
from tests.workers.cluster.processes import LOOPBACK, PATIENCE, is_alive, python

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def actors():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPRANK_FAULT_TIMEOUT", "3")
        with connect(3, None) as workers:
            yield workers


@pytest.fixture(params=["in process", "actors"])
def workers(request):
    return InProcess() if request.param == "in process" else request.getfixturevalue("actors")


@pytest.mark.parametrize("size", [0, 1, 3, 8])
def test_results_come_in_order(workers, size):
    items = list(range(size))
    assert workers.map(partial(f.affine, factor=2), items) == [2 * i for i in items]
    with workers.hold(f.same, items) as shards, shards.derive(f.affine, 3, offset=1) as derived:
        assert derived.apply(f.affine, factor=10) == [30 * i + 10 for i in items]
        assert shards.apply(f.same) == items


def test_large_arrays_arrive_whole_and_writable(workers):
    array = np.arange(1_000_000.0)
    with workers.hold(f.same, [array]) as shards:
        [result] = shards.apply(f.affine, array)
    np.testing.assert_array_equal(result, array**2)
    assert result.flags.writeable


def test_the_earliest_error_is_raised_as_itself(workers):
    items = [0, -1, -20, -30, 4]
    with pytest.raises(InputError, match=r"^-1 is negative\.$"):
        workers.map(f.refuse_negative, items)
    with (
        pytest.raises(InputError, match=r"^-1 is negative\.$"),
        workers.hold(f.refuse_negative, items),
    ):
        pass
    with workers.hold(f.same, items) as shards:
        with pytest.raises(InputError, match=r"^-1 is negative\.$"):
            shards.apply(f.refuse_negative)
        assert shards.apply(f.same) == items


def test_the_drivers_threads_may_call_at_once(actors):
    def work(factor):
        with shards.derive(f.affine, factor) as derived:
            return derived.apply(f.same)

    with actors.hold(f.same, range(5)) as shards, threads.using(4):
        assert threads.map(work, range(40)) == [[k * i for i in range(5)] for k in range(40)]


def test_a_bug_comes_with_its_traceback(actors):
    with pytest.raises(TypeError, match="in affine"):
        actors.map(partial(f.affine, factor=None), [1])
    with pytest.raises(RuntimeError, match="Unpicklable: this and that"):
        actors.map(f.raise_unpicklable, [1])


def test_each_actor_has_a_process_one_thread_and_the_real_home(actors):
    with actors.hold(f.same, range(actors.count)) as shards:
        assert len({os.getpid(), *shards.apply(f.pid)}) == 4
        for found in shards.apply(f.surroundings):
            assert (found["home"], found["threads"]) == (os.path.expanduser("~"), 1)


@pytest.mark.lowest
@pytest.mark.usefixtures("actors")
def test_a_private_ray_is_on_loopback_only():
    hosts = {
        end.ip.removeprefix("::ffff:")
        for process in [psutil.Process(), *psutil.Process().children(recursive=True)]
        if is_alive(process)
        for connection in process.net_connections()
        for end in (connection.laddr, connection.raddr)
        if end
    }
    assert hosts == {LOOPBACK}


STRANGER = """
import sys, ray
from sprank.workers.cluster.internals import loopback_driver, quiet_driver

with loopback_driver(), quiet_driver():
    ray.init(sys.argv[1])
"""


@pytest.mark.lowest
@pytest.mark.usefixtures("actors")
def test_a_private_ray_admits_no_driver_without_its_token():
    import ray

    with python("-c", STRANGER, ray.get_runtime_context().gcs_address) as stranger:
        _, messages = stranger.communicate(timeout=PATIENCE)
    assert stranger.returncode != 0
    assert "token" in messages


def test_shards_are_freed_when_their_context_ends(actors):
    with actors.hold(f.same, "abc") as shards:
        with shards.derive(f.Tracked):
            assert shards.apply(f.alive) == [["a"], ["b"], ["c"]]
        assert shards.apply(f.alive) == [[], [], []]


def test_a_call_may_outlast_the_fault_timeout(actors, caplog):
    assert actors.map(partial(f.nap, seconds=5), [1]) == [1]
    assert "Lost" not in caplog.text


@pytest.mark.parametrize("harm", [psutil.Process.kill, psutil.Process.suspend])
def test_a_killed_or_frozen_actors_shards_are_made_again(actors, harm, caplog):
    with (
        actors.hold(f.same, range(5)) as shards,
        shards.derive(f.affine, 2) as doubled,
        doubled.derive(f.affine, 1, offset=1) as odd,
    ):
        victim = psutil.Process(shards.apply(f.pid)[1])
        harm(victim)
        assert odd.apply(f.same) == [1, 3, 5, 7, 9]
        assert doubled.apply(f.same) == [0, 2, 4, 6, 8]
    assert "Lost worker 2" in caplog.text
    victim.wait(60)


def test_an_item_whose_actor_dies_is_tried_again(actors, tmp_path):
    assert actors.map(partial(f.die_once, marker=tmp_path / "died"), range(6)) == list(range(6))
    assert (tmp_path / "died").exists()


def test_a_shard_that_keeps_killing_its_actor_ends_in_an_error(actors):
    with (
        pytest.raises(SprankError, match=r"cost 3 workers in a row.*too little memory"),
        actors.hold(partial(f.die_on, fatal=1), range(3)),
    ):
        pass
