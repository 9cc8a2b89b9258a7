"""One Ray cluster for all tests. It listens on, and talks to, loopback only."""

import math
import os
import secrets
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest

from tests.data import write_tables
from tests.networks import random_network
from tests.s3 import S3_ON_LOOPBACK
from tests.workers.cluster.processes import (
    PROJECT,
    python,
)
from tests.workers.cluster.runs import Example

RAY_ON_LOOPBACK = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_GRAFANA_HOST": "DISABLED",
}


@pytest.fixture(scope="package", autouse=True)
def _no_other_cluster():
    """Ray's clients prefer these variables to the address that they are given."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"):
            patch.delenv(name, raising=False)
        yield


@pytest.fixture(autouse=True)
def _no_lines_while_waiting(monkeypatch):
    """How long Ray takes to start must not change what a command says."""
    monkeypatch.setattr("sprank.progress._LINE_EVERY", math.inf)


@dataclass
class Cluster:
    """A head without CPUs, and two nodes with one each."""

    process: psutil.Popen
    environment: dict[str, str]
    address: str
    jobs_url: str

    @property
    def token(self):
        return self.environment["RAY_AUTH_TOKEN"]

    def ask(self, line):
        print(line, file=self.process.stdin, flush=True)
        return self.process.stdout.readline().strip()

    @contextmanager
    def extra_node(self, cpus):
        """Another node, which is killed without warning when the context ends."""
        node = self.ask(f"add {cpus}")
        try:
            yield node
        finally:
            assert self.ask(f"remove {node}") == "removed"


def cluster_environment(home):
    # Unless this file is in its home, a head node asks cloud metadata services where it is.
    (Path(home) / "ray_bootstrap_config.yaml").write_text("{}")
    return {
        **os.environ,
        **RAY_ON_LOOPBACK,
        **S3_ON_LOOPBACK,
        "HOME": home,
        "RAY_TMPDIR": home,
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(PROJECT),
    }


@contextmanager
def head(*arguments, **variables):
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as home:
        environment = cluster_environment(home) | variables
        script = "-m", "tests.workers.cluster.nodes", *arguments
        with python(*script, env=environment, stderr=None) as process:
            yield Cluster(process, environment, *process.stdout.readline().split())


@pytest.fixture(scope="package")
def cluster():
    with head() as cluster:
        assert cluster.ask("add 1")
        assert cluster.ask("add 1")
        yield cluster


@pytest.fixture
def address(cluster):
    """The cluster's address, with this process set up as one of its nodes would be."""
    from sprank.workers.cluster import internals

    with pytest.MonkeyPatch.context() as patch, internals.loopback_driver():
        patch.setattr("ray._private.ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV", False)
        patch.setenv("RAY_AUTH_MODE", "token")
        patch.setenv("RAY_AUTH_TOKEN", cluster.token)
        internals.reread_credentials()
        yield cluster.address
    internals.reread_credentials()


@pytest.fixture(scope="package")
def example(tmp_path_factory):
    return Example.made_in(tmp_path_factory.mktemp("example"))


@pytest.fixture(scope="package")
def network(tmp_path_factory):
    folder = tmp_path_factory.mktemp("network")
    return Example.made_in(folder, write_tables(folder / "data", random_network(queries=24)))
