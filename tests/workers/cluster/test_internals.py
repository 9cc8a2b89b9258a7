"""A Ray that lacks a private name: sprank does without it, or refuses before it starts anything."""

import re
import subprocess

import pytest
import ray

from sprank.errors import SprankError
from sprank.workers.cluster import connect, internals
from tests.workers.cluster import functions as f
from tests.workers.cluster.processes import PROJECT

CONSTANTS = "ray._private.ray_constants"
REPORT_URL = "ray._common.usage.usage_lib._usage_stats_report_url"

pytestmark = pytest.mark.lowest


def test_no_other_file_uses_a_private_name():
    private = re.compile(r"\bray(\.\w+)*\.(_[a-z]|experimental)|_system_config|unittest")
    files = [file for file in PROJECT.glob("sprank/**/*.py") if private.search(file.read_text())]
    assert [file.name for file in files] == ["internals.py"]


def test_this_ray_has_every_switch():
    assert [key for key in internals._QUIET_DRIVER if internals._find(*key) is None] == []
    assert all(internals._mentions(ray._raylet.__file__, key) for key in internals._SYSTEM_CONFIG)


@pytest.mark.slow
def test_work_goes_on_without_the_names_that_only_help(monkeypatch):
    monkeypatch.setitem(internals._QUIET_DRIVER, (CONSTANTS, "REMOVED"), 1)
    monkeypatch.setitem(internals._QUIET_DRIVER, ("ray._removed", "name"), 1)
    monkeypatch.delattr("ray.util.client.RayAPIStub.is_connected")
    with connect(1, None) as workers:
        assert workers.map(f.same, [1]) == [1]
        with monkeypatch.context() as patch:
            patch.delattr("ray.experimental.internal_kv._internal_kv_get")
            assert not internals.has_no_autoscaler()


def test_a_driver_that_cannot_be_kept_on_loopback_starts_nothing(monkeypatch):
    monkeypatch.delattr(f"{CONSTANTS}.ENABLE_RAY_CLUSTER")
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("Ray was started"))
    with pytest.raises(SprankError, match="from listening on the network"), connect(1, None):
        pass


@pytest.fixture
def started(monkeypatch):
    """Ray as the host imports it, but `ray.init` only notes its options."""
    calls = []
    monkeypatch.setattr(ray, "init", lambda **options: calls.append(options))
    monkeypatch.setattr(f"{CONSTANTS}.ENABLE_RAY_CLUSTER", False)
    monkeypatch.setenv("RAY_USAGE_STATS_REPORT_URL", "disabled")
    return calls


@pytest.mark.parametrize(
    ("change", "habit"),
    [
        (lambda patch: patch.delattr(f"{CONSTANTS}.ENABLE_RAY_CLUSTER"), "listening"),
        (lambda patch: patch.setattr(f"{CONSTANTS}.ENABLE_RAY_CLUSTER", True), "listening"),
        (lambda patch: patch.delattr(REPORT_URL), "reporting"),
        (lambda patch: patch.setattr(REPORT_URL, lambda: "elsewhere"), "reporting"),
        (lambda patch: patch.setattr(internals, "_USAGE_HEAD", "moved.py"), "asking cloud"),
        (lambda patch: patch.setattr(internals, "_CLOUD_CONFIG", "other.yaml"), "asking cloud"),
    ],
)
def test_a_head_that_cannot_be_kept_on_loopback_is_refused(
    started, monkeypatch, tmp_path, change, habit
):
    change(monkeypatch)
    with pytest.raises(SprankError, match=f"cannot keep Ray {ray.__version__} from {habit}"):
        internals.start_head(tmp_path, 1)
    assert not started


def test_a_setting_that_ray_does_not_know_is_left_out(started, monkeypatch, tmp_path):
    known = dict(internals._SYSTEM_CONFIG)
    monkeypatch.setitem(internals._SYSTEM_CONFIG, "a_setting_that_was_removed", 1)
    internals.start_head(tmp_path, 1)
    assert started[0]["_system_config"] == known
