"""Google Cloud Storage that falters. Left alone, pyarrow would try it for 15 minutes."""

from datetime import timedelta

import pytest

from sprank.errors import StorageError
from sprank.storage import Location
from sprank.storage.uris import Uri
from tests.data import write_random
from tests.gcs import serve_gcs

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serve_gcs(tmp_path_factory.mktemp("gcs")) as server:
        yield server


@pytest.fixture
def gcs(server):
    server.mend()
    (server.objects / "folder").mkdir(parents=True, exist_ok=True)
    (server.objects / "folder/file").write_bytes(b"before")
    return server


@pytest.fixture
def folder(gcs):
    """With one attempt for each request, since pyarrow pauses for seconds after every one."""
    return Location.of(gcs.uri("folder") + "&retry_limit_seconds=0.9")


ACTIONS = {
    "exists": lambda folder: (folder / "file").exists(),
    "is_folder": lambda folder: folder.is_folder(),
    "names": lambda folder: folder.names() == ["file"],
    "read": lambda folder: (folder / "file").read() == b"before",
    "write": lambda folder: (folder / "file").write(b"new") or (folder / "file").read() == b"new",
    "delete": lambda folder: (folder / "file").delete() or not folder.names(),
}
FAULTS = [
    ("exists", "describe"),
    ("is_folder", "list"),
    ("names", "list"),
    ("read", "download"),
    ("read", "download_range"),
    ("write", "begin"),
    ("write", "upload"),
    ("delete", "delete"),
]


@pytest.mark.parametrize(("action", "operation"), FAULTS)
def test_a_lasting_outage_ends_at_the_timeout(gcs, action, operation, monkeypatch):
    monkeypatch.setenv("SPRANK_STORAGE_TIMEOUT", "0")
    gcs.fail(operation)
    with pytest.raises(StorageError, match=r"Gave up after 0 s \(SPRANK_STORAGE_TIMEOUT\)"):
        ACTIONS[action](Location.of(gcs.uri("folder")))
    assert 1 <= gcs.failures() <= 4
    assert (gcs.objects / "folder/file").read_bytes() == b"before"


@pytest.mark.parametrize(("action", "operation"), FAULTS)
def test_an_outage_is_ridden_out(gcs, folder, action, operation, monkeypatch):
    gcs.fail(operation)
    monkeypatch.setattr("sprank.storage.retries.log.warning", lambda _: gcs.mend())
    assert ACTIONS[action](folder)
    assert gcs.failures()


def test_a_refusal_is_not_waited_for(gcs, folder):
    gcs.fail("describe", 403)
    with pytest.raises(StorageError, match=r"Permission denied$"):
        (folder / "file").read()
    assert gcs.failures() == 1


@pytest.mark.parametrize("scheme", ["gs", "gcs"])
@pytest.mark.parametrize(("option", "seconds"), [("", 2), ("&retry_limit_seconds=77", 77)])
def test_the_uris_own_options_stand(gcs, scheme, option, seconds):
    file = Location.of(gcs.uri("folder/file", scheme) + option)
    assert file.read() == b"before"
    _, (options,) = file.filesystem.__reduce__()
    assert options["retry_time_limit"] == timedelta(seconds=seconds)


def test_a_uri_without_options_gets_the_limit_too():
    assert Uri.parse("gs://bucket/key").with_few_retries().options == "retry_limit_seconds=2"


def test_data_run_and_scores_on_gcs(sprank, gcs, tmp_path):
    local = write_random(gcs.objects / "data")
    for data, out in (local, lambda name: tmp_path / name), (gcs.uri("data"), gcs.uri):
        sprank("train", data, "--out", out("run"), "--steps", 3)
        sprank("rank", data, out("run"), "--out", out("scores.csv"))
    for name in "run/model.json", "scores.csv":
        assert (gcs.objects / name).read_bytes() == (tmp_path / name).read_bytes()
