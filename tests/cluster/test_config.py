"""cluster.yaml, as far as it can be checked without a cloud."""

import re
import tomllib

import pytest
import yaml

from tests.cluster.processes import PROJECT


@pytest.fixture
def config():
    return yaml.safe_load((PROJECT / "cluster.yaml").read_text())


def toml(name):
    return tomllib.loads((PROJECT / name).read_text())


def test_rays_validator_accepts_it(config):
    from ray.autoscaler._private.util import prepare_config, validate_config

    prepared = prepare_config(config)
    validate_config(prepared)
    for inherited_default in ("ray-wheels/latest", "0.0.0.0", "ray.worker.default"):
        assert inherited_default not in str(prepared)


def test_the_nodes_fit_the_ec2_api(config):
    """Ray's validator does not look inside `node_config`."""
    from botocore.session import Session
    from botocore.validate import validate_parameters

    request = Session().get_service_model("ec2").operation_model("RunInstances").input_shape
    for node in config["available_node_types"].values():
        validate_parameters({**node["node_config"], "MinCount": 1, "MaxCount": 1}, request)
        assert {"ImageId", "IamInstanceProfile"} <= node["node_config"].keys()


def test_the_head_does_no_work_and_keeps_its_dashboard_on_loopback(config):
    assert config["available_node_types"][config["head_node_type"]]["resources"] == {"CPU": 0}
    assert "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][-1]


def test_every_dependency_is_installed_at_its_locked_version(config):
    pins = dict(re.findall(r"(\S+)==(\S+)", " ".join(config["setup_commands"])))
    pins["ray"] = re.search(r":([\d.]+)-", config["docker"]["image"])[1]
    needed = {re.match(r"[\w-]+", d)[0] for d in toml("pyproject.toml")["project"]["dependencies"]}
    assert pins.keys() == needed
    assert set(pins.items()) <= {(p["name"], p["version"]) for p in toml("uv.lock")["package"]}
