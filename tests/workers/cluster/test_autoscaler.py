"""Ray's own autoscaler, at its limit.

It may add no node: those of this provider would look for a head at Ray's default port.
"""

import json

import pytest
from ray.autoscaler._private.fake_multi_node.node_provider import FAKE_HEAD_NODE_ID

from sprank.errors import SprankError
from sprank.messages import python_api
from sprank.workers.cluster import connect
from tests.workers.cluster.conftest import head
from tests.workers.cluster.processes import PATIENCE, python, wait_until

pytestmark = pytest.mark.slow

CONFIG = {
    "cluster_name": "test",
    "max_workers": 0,
    "provider": {
        "type": "external",  # by its own name it needs a file that Ray's wheel lacks
        "module": "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider",
        "head_node_id": FAKE_HEAD_NODE_ID,
        "use_node_id_as_ip": True,
        "disable_node_updaters": True,
        "disable_launch_config_check": True,
        "launch_multiple": True,
    },
    "head_node_type": "ray.head.default",
    "available_node_types": {
        "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
        "worker": {"resources": {"CPU": 1}, "node_config": {}, "max_workers": 0},
    },
    "auth": {},
    "upscaling_speed": 1.0,
    "idle_timeout_minutes": 5,
    "docker": {},
    "file_mounts": {},
    "cluster_synced_files": [],
    "initialization_commands": [],
    "setup_commands": [],
    "head_setup_commands": [],
    "worker_setup_commands": [],
    "head_start_ray_commands": [],
    "worker_start_ray_commands": [],
}


@pytest.fixture(params=["v1", "v2"])
def cluster(request, tmp_path):
    (file := tmp_path / "config.yaml").write_text(json.dumps(CONFIG))
    with head(
        file,
        RAY_enable_autoscaler_v2=str(int(request.param == "v2")),
        RAY_FAKE_CLUSTER="1",
        RAY_NODE_TYPE_NAME=CONFIG["head_node_type"],
        RAY_CLOUD_INSTANCE_ID=FAKE_HEAD_NODE_ID,
        RAY_OVERRIDE_NODE_ID_FOR_TESTING=FAKE_HEAD_NODE_ID,
        AUTOSCALER_UPDATE_INTERVAL_S="1",
    ) as cluster:
        yield cluster


def status(cluster):
    command = "-m", "ray.scripts.scripts", "status", "--address", cluster.address
    with python(*command, env=cluster.environment) as process:
        return process.communicate(timeout=PATIENCE)[0]


def test_more_workers_than_it_may_add_get_a_warning_and_an_end(cluster, address, monkeypatch):
    wait_until(lambda: CONFIG["head_node_type"] in status(cluster))
    monkeypatch.setenv("SPRANK_JOIN_TIMEOUT", "1e-9")
    monkeypatch.setenv("SPRANK_START_TIMEOUT", "3")
    with (
        pytest.warns(match="has 0 of the 5 CPUs.*autoscaler may be at its limit"),
        pytest.raises(SprankError, match="gave 0 of 5 workers in 3 s"),
        python_api(),
        connect(5, address),
    ):
        pass
    for workers, threads in (None, None), (2, 4):  # these first wait for any node
        with (
            pytest.warns(match="has 0 of the 1 CPUs"),
            pytest.raises(SprankError, match="gave 0 of 1 workers in 3 s"),
            python_api(),
            connect(workers, address, threads),
        ):
            pass
