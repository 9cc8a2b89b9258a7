"""Object storage that falters: moto behind a proxy that refuses, hangs up and cuts answers."""

import gzip
import random
import signal
import threading
import uuid
from functools import cache

import pytest
from pyarrow import fs

from sprank.cli.signals import stop_on_signals
from sprank.datasets.dataset import Placement
from sprank.errors import InputError, SprankError, Stopped, StorageError
from sprank.run_folder.driver import train
from sprank.run_folder.folder import RunFolder
from sprank.run_folder.resuming import RunSpec
from sprank.storage import Location, location
from sprank.tables.lenient.encoding import read_text
from tests.data import random_tables, write_random
from tests.s3 import Proxy
from tests.tables.support import EDGES

pytestmark = pytest.mark.slow

STEPS = "--steps", 3
SECRET = "12/wJalr/K7+MDENG/bPx"


@pytest.fixture(autouse=True)
def elsewhere(bucket, monkeypatch):
    """The server that a URI without an endpoint means. Nothing is ever to be asked of it."""
    with Proxy(bucket) as other:
        other.fault = lambda request: 403
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{other.server_port}")
        yield
    assert not other.requests


@pytest.fixture(autouse=True)
def one_attempt(monkeypatch):
    """pyarrow's own attempts would add seconds to each fault. The cluster tests keep them."""

    @cache
    def hasty(root):
        if not root:
            return fs.LocalFileSystem()
        make, (options,) = fs.FileSystem.from_uri(root)[0].__reduce__()
        return make(options | {"retry_strategy": fs.AwsStandardS3RetryStrategy(max_attempts=1)})

    monkeypatch.setattr(Location, "filesystem", property(lambda place: hasty(place.root)))


@pytest.fixture
def key():
    return uuid.uuid4().hex


@pytest.fixture
def data(bucket, key, tmp_path):
    """A table of each kind of file, here and at KEY/data."""
    tables, folder = random_tables(), tmp_path / "data"
    folder.mkdir()
    tables["nodes"].to_parquet(folder / "nodes.parquet")
    tables["edges"].to_csv(folder / "edges.csv.gz", index=False)
    tables["labels"].to_csv(folder / "labels.csv", index=False)
    bucket.upload(folder, f"{key}/data")
    return folder


@pytest.fixture
def model(sprank, data, tmp_path):
    sprank("train", data, "--out", tmp_path / "undisturbed", *STEPS)
    return (tmp_path / "undisturbed/model.json").read_bytes()


@pytest.fixture
def no_waiting(monkeypatch):
    monkeypatch.setenv("SPRANK_STORAGE_TIMEOUT", "0")


def matching(method, text, fault):
    return lambda request: fault if request.method == method and text in request.path else None


@pytest.fixture
def outage(proxy, monkeypatch):
    """A fault that ends when sprank first says that it waits."""

    def begin(*rule):
        proxy.fault = matching(*rule)
        monkeypatch.setattr(
            "sprank.storage.retries.log.warning", lambda _: (proxy.mend(), seen.set())
        )
        return seen

    seen = threading.Event()
    return begin


READS = [
    ("GET", "list-type", 503),
    ("HEAD", "labels.csv", "down"),
    ("GET", "nodes.parquet", 503),
    ("GET", "edges.csv.gz", "cut"),
]
WRITES = [("PUT", ".ckpt", 503), ("POST", "model.json?uploadId", "lost"), ("GET", "owner", 500)]


@pytest.mark.parametrize("rule", [*READS, *WRITES], ids=str)
def test_an_outage_is_ridden_out(sprank, bucket, proxy, key, model, outage, rule):
    waited = outage(*rule)
    sprank("train", proxy.uri(f"{key}/data"), "--out", proxy.uri(f"{key}/run"), *STEPS)
    assert waited.is_set()
    assert bucket.read(f"{key}/run/model.json") == model


@pytest.mark.usefixtures("no_waiting")
@pytest.mark.parametrize("rule", [*READS, WRITES[1]], ids=str)
def test_a_lasting_outage_is_no_bad_input(sprank, bucket, proxy, key, model, rule):
    command = "train", proxy.uri(f"{key}/data"), "--out", proxy.uri(f"{key}/run"), *STEPS
    proxy.fault = matching(*rule)
    said = sprank(*command, "--resume", status=1).err
    assert "Gave up after 0 s (SPRANK_STORAGE_TIMEOUT)" in said
    assert "damaged" not in said
    proxy.mend()
    sprank(*command, "--resume")
    assert bucket.read(f"{key}/run/model.json") == model


def test_a_refusal_or_a_wrong_name_is_not_waited_for(sprank, proxy, key, data):
    said = sprank("check", proxy.uri(f"{key}/typo"), status=2).err
    said += sprank("check", proxy.uri("data").replace("sprank", "typo"), status=2).err
    proxy.fault = matching("HEAD", "edges", 403)  # as when a token expires
    said += sprank("check", proxy.uri(f"{key}/data"), status=1).err
    assert "ACCESS_DENIED" in said
    assert "Trying again" not in said


@pytest.mark.usefixtures("no_waiting")
def test_a_checkpoint_that_cannot_be_read_is_not_passed_over(sprank, bucket, proxy, key, data):
    run = proxy.uri(f"{key}/run")
    sprank("train", data, "--out", run, *STEPS)
    before = bucket.keys(f"{key}/run/checkpoints/0")
    proxy.fault = matching("GET", before[-1], "cut")
    for command in ("train", "--out", run, "--resume", "--steps", 9), ("evaluate", data, run):
        assert f"Cannot read s3://sprank/{before[-1]}" in sprank(*command, status=1).err
    assert bucket.keys(f"{key}/run/checkpoints/0") == before


def test_training_goes_on_without_a_timed_checkpoint(bucket, proxy, key, data, model, caplog):
    def interfere(progress):
        proxy.fault = lambda request: 503 if progress.step == 0 else None

    plan = RunSpec.of(proxy.uri(f"{key}/run"), {"folder": str(data)}, {"steps": 3})
    train(plan, Placement(), 0, interfere)
    assert "The run goes on" in caplog.text
    assert "Trying again for" not in caplog.text
    assert bucket.read(f"{key}/run/model.json") == model


def test_a_driver_that_is_replaced_during_an_outage_writes_nothing(bucket, proxy, key, monkeypatch):
    first, second = RunFolder(proxy.uri(key)), RunFolder(bucket.uri(key))
    first.claim()
    proxy.fault = matching("POST", "model.json", 503)
    monkeypatch.setattr(
        "sprank.storage.retries.log.warning", lambda _: (second.claim(), proxy.mend())
    )
    with pytest.raises(SprankError, match="taken over"):
        first.write("model.json", b"stale")
    assert bucket.keys(key) == [f"{key}/owner"]


def test_text_is_read_in_large_requests(bucket, proxy, key):
    text = random.Random(0).randbytes(7 << 20).hex("\n", 50).encode()
    bucket.write(key, packed := gzip.compress(text, 1))
    assert read_text(Location.of(proxy.uri(key)), EDGES) == (text, [])
    assert len(packed) > 7 << 20
    assert sum(request.method == "GET" for request in proxy.requests) <= 3


LARGE = random.Random(0).randbytes(1 << 20) * 21
"""Three parts of an upload."""


def test_an_output_goes_up_in_parts_and_is_never_copied(bucket, proxy, key):
    with Location.of(proxy.uri(key)).create() as stream:
        stream.write(LARGE)
    assert bucket.read(key) == LARGE
    parts = [request.headers for request in proxy.requests if "partNumber" in request.path]
    sizes = [int(part["X-Amz-Decoded-Content-Length"] or part["Content-Length"]) for part in parts]
    assert sorted(sizes) == [1 << 20, 10 << 20, 10 << 20]
    assert 10_000 * max(sizes) == location._LARGEST_ON_S3
    assert not any("x-amz-copy-source" in request.headers for request in proxy.requests)


@pytest.mark.usefixtures("no_waiting")
def test_a_failed_output_keeps_what_was_there(bucket, proxy, key):
    bucket.write(key, b"before")
    file = Location.of(proxy.uri(key))
    with pytest.raises(ZeroDivisionError), file.create() as stream:
        stream.write(b"half") / 0
    proxy.fault = matching("PUT", "partNumber=2", 503)
    with pytest.raises(StorageError):
        file.write(LARGE)
    assert (bucket.keys(key), bucket.read(key)) == ([key], b"before")


def test_an_output_ends_at_the_first_byte_that_s3_could_not_take(bucket, proxy, key, monkeypatch):
    monkeypatch.setattr(location, "_LARGEST_ON_S3", 100)
    file, bytes_to_come = Location.of(proxy.uri(key)), iter(range(200))
    with file.create() as stream:
        stream.write(bytes(100))
    proxy.requests.clear()
    with pytest.raises(InputError, match="at most 100 bytes"), file.create() as stream:
        stream.writelines(b"x" for _ in bytes_to_come)
    assert next(bytes_to_come) == 101
    with pytest.raises(InputError, match="at most 100 bytes"):
        file.write(bytes(101))
    assert not proxy.requests
    assert bucket.read(key) == bytes(100)


@pytest.mark.parametrize("name", ["scores.parquet", "scores.csv", "scores.run"])
def test_scores_too_large_for_s3_are_refused(sprank, bucket, key, data, name, monkeypatch):
    monkeypatch.setattr(location, "_LARGEST_ON_S3", 100)
    said = sprank("rank", data, "pagerank", "--out", bucket.uri(f"{key}/{name}"), status=2).err
    assert f"Cannot write s3://sprank/{key}/{name}: pyarrow uploads at most 100 bytes" in said
    assert "aws s3 cp" in said
    assert not bucket.keys(f"{key}/scores")
    assert "Uploads" not in bucket.client.list_multipart_uploads(Bucket=bucket.name, Prefix=key)


def test_a_data_set_with_a_table_too_large_for_s3_leaves_nothing(sprank, bucket, key, monkeypatch):
    monkeypatch.setattr(location, "_LARGEST_ON_S3", 20_000)
    options = "--shape", "network", "--features", 1, "--queries", 2, "--out", bucket.uri(key)
    assert "edges.parquet: pyarrow uploads" in sprank("simulate", *options, status=2).err
    assert not [name for name in bucket.keys(key) if not name.endswith("/")]


def test_a_signal_does_not_cut_an_upload_short(bucket, proxy, key, monkeypatch):
    def interrupt(request):
        if "partNumber=1" in request.path:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)

    monkeypatch.setattr("sprank.storage.streams._IN_FLIGHT", 10 << 20)
    proxy.fault = interrupt
    with pytest.raises(Stopped), stop_on_signals():
        Location.of(proxy.uri(key)).write(LARGE)
    assert bucket.read(key) == LARGE


def test_resuming_finds_the_data_on_its_own_server(sprank, proxy, key, model, tmp_path):
    sprank("train", proxy.uri(f"{key}/data"), "--out", tmp_path / "run", "--steps", 1)
    sprank("train", "--out", tmp_path / "run", "--resume", *STEPS)
    assert (tmp_path / "run/model.json").read_bytes() == model


def test_a_server_that_was_not_recorded_is_not_guessed(sprank, bucket, key, data, tmp_path):
    """The first release stored the URI without its options."""
    for run, status in (tmp_path / "run", 2), (bucket.uri(f"{key}/run"), 0):
        sprank("train", data, "--out", run, "--steps", 1)
        saved = (folder := RunFolder(run)).newest()
        folder.claim()
        folder.save(saved.but(tables=saved.tables.but(folder=f"s3://sprank/{key}/data")))
        said = sprank("train", "--out", run, "--resume", *STEPS, status=status).err
        assert ("Give DATA again" in said) == bool(status)
        sprank("train", bucket.uri(f"{key}/data"), "--out", run, "--resume", *STEPS)


@pytest.mark.usefixtures("no_waiting")
def test_a_secret_goes_to_the_server_and_nowhere_else(sprank, bucket, proxy, key, tmp_path):
    def uri(name):
        return proxy.uri(f"{key}/{name}", f"AKID:{SECRET}")

    bucket.upload(write_random(tmp_path / "data"), f"{key}/data")
    data, run, scores = uri("data"), uri("run"), uri("scores.run")
    commands = [
        (0, "train", data, "--out", run, "--steps", 1),
        (0, "train", "--out", run, "--resume", "--steps", 2),
        (0, "train", data, "--out", uri("next"), "--init", run, "--steps", 1),
        (0, "rank", data, run, "--out", scores),
        (0, "evaluate", data, run, scores, "--queries", "all"),
        (0, "evaluate", data, run, run + "&allow_bucket_creation=false", "--json"),
        (0, "report", run),
        (0, "check", data),
        (0, "simulate", "--out", uri("made"), "--queries", 3),
        (2, "train", data, "--out", run),
        (2, "check", run),
        (2, "check", data, run),
        (2, data),
        (2, "check", data + "&typo=1"),
        (2, "check", data + "\0"),
        (2, "check", data.replace("s3:", "s4:")),
        (2, "check", data.replace("@sprank", "@spr ank")),
        (2, "check", data.replace("s3://", "s3:/")),
        (2, "evaluate", data, uri("nothing")),
    ]
    texts = [str(sprank(*command, status=status)) for status, *command in commands]
    assert all("Credential=AKID/" in r.headers["Authorization"] for r in proxy.requests)
    proxy.fault = matching("HEAD", "", 403)
    texts += [sprank("check", data, status=1).err, repr(Location.of(data))]
    texts += [bucket.read(name).decode("latin-1") for name in bucket.keys(key)]
    assert not [text for text in texts if any(part in text for part in ("AKID", "wJalr", "bPx"))]
    assert f"s3://sprank/{key}/run (2)" in texts[5]
