"""Object storage fails while a lost actor's successor reads its shard again."""

import pytest

from sprank.datasets.dataset import Placement
from sprank.errors import StorageError
from sprank.run_folder.driver import train
from sprank.run_folder.resuming import RunSpec
from tests.workers.cluster.processes import actors_below
from tests.workers.cluster.runs import STEPS, saved_step

pytestmark = pytest.mark.slow


@pytest.fixture
def train_through(cluster, address, example, bucket, proxy, tmp_path):
    def run(fault):
        def interfere(progress):
            if progress.step == 5:
                proxy.fault = fault
                for actor in actors_below(cluster.process):
                    actor.kill()

        bucket.upload(example.data, "outage")
        plan = RunSpec.of(str(tmp_path), {"folder": proxy.uri("outage")}, {"steps": STEPS})
        train(plan, Placement(1, address), 3600, interfere)

    return run


def test_an_outage_during_a_reload_is_ridden_out(example, train_through, tmp_path):
    calls = set()

    def until_pyarrow_has_given_up(request):
        if "edges" in request.path:
            calls.add(request.headers["amz-sdk-invocation-id"])  # the same for its own attempts
            return "down" if len(calls) == 1 else None
        return None

    train_through(until_pyarrow_has_given_up)
    assert len(calls) > 1
    example.check(tmp_path)


def test_a_lasting_one_ends_in_a_checkpoint(example, train_through, proxy, sprank, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPRANK_STORAGE_TIMEOUT", "0.5")  # the cluster's nodes do not have it
        with pytest.raises(StorageError, match=r"edges.*Gave up after 0\.5 s"):
            train_through(lambda request: 503 if "edges" in request.path else None)
    assert saved_step(tmp_path) == 5
    proxy.mend()
    sprank("train", "--out", tmp_path, "--resume", "--workers", 0)
    example.check(tmp_path)
