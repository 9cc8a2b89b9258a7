"""cluster.yaml and jobs/rayjob.yaml, as far as they can be checked without a cloud."""

import re
import shlex
import tomllib

import pytest
import yaml
from packaging.version import Version

from sprank.cli.group import sprank as group
from tests.workers.cluster.processes import PROJECT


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


@pytest.fixture
def rayjob():
    return yaml.safe_load((PROJECT / "jobs/rayjob.yaml").read_text())["spec"]


def test_ray_accepts_the_rayjobs_environment(rayjob):
    from ray.runtime_env import RuntimeEnv

    environment = yaml.safe_load(rayjob["runtimeEnvYAML"])
    assert environment.keys() <= RuntimeEnv.known_fields
    assert RuntimeEnv(**environment).has_working_dir()


def test_the_rayjob_resumes_and_asks_for_the_cpus_that_it_has(rayjob):
    _, script, *arguments = shlex.split(rayjob["entrypoint"])
    command = group.get_command(None, (PROJECT / script).resolve(strict=True).stem)
    options = command.make_context("train", arguments).params
    cluster = rayjob["rayClusterSpec"]
    [workers] = cluster["workerGroupSpecs"]
    [container] = workers["template"]["spec"]["containers"]
    assert options["resume"]
    assert options["workers"] == workers["replicas"]
    assert options["threads"] == int(container["resources"]["limits"]["cpu"])
    assert cluster["headGroupSpec"]["rayStartParams"]["num-cpus"] == "0"
    assert f":{cluster['rayVersion']}-" in container["image"]


def test_the_rayjobs_pods_get_a_token(rayjob):
    cluster = rayjob["rayClusterSpec"]
    assert cluster["authOptions"] == {"mode": "token"}
    assert Version(cluster["rayVersion"]) >= Version("2.52.0")  # or KubeRay refuses the option


def test_the_manual_waits_for_the_rayjob_before_it_asks_for_logs():
    """KubeRay makes a Job of the same name once the cluster is ready, and then says Running."""
    name = yaml.safe_load((PROJECT / "jobs/rayjob.yaml").read_text())["metadata"]["name"]
    lines = re.findall(r"(?m)^kubectl .*", (PROJECT / "docs/clusters.md").read_text())
    apply, wait, logs = map(shlex.split, lines)
    assert apply[1:] == ["apply", "-f", "jobs/rayjob.yaml"]
    assert wait[1:4] == [
        "wait",
        f"rayjob/{name}",
        "--for=jsonpath={.status.jobDeploymentStatus}=Running",
    ]
    assert logs[1:3] == ["logs", f"job/{name}"]


@pytest.mark.parametrize("file", ["cluster.yaml", "jobs/rayjob.yaml"])
def test_every_dependency_is_installed_at_its_locked_version(file):
    text = (PROJECT / file).read_text()
    pins = dict(re.findall(r"(\S+)==(\S+)", text))
    pins.pop("boto3", None)  # for the autoscaler
    [pins["ray"]] = re.findall(r"rayproject/ray:([\d.]+)-", text)
    needed = {re.match(r"[\w-]+", d)[0] for d in toml("pyproject.toml")["project"]["dependencies"]}
    assert pins.keys() == needed
    assert set(pins.items()) <= {(p["name"], p["version"]) for p in toml("uv.lock")["package"]}
