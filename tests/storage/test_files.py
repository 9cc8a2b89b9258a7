"""Local disks that fail, URIs taken apart, and drivers that start together."""

import errno
import itertools
import os
import stat
import threading
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pyarrow as pa
import pytest
from pyarrow import fs

from sprank.datasets.dataset import Placement
from sprank.errors import InputError, SprankError, StorageError
from sprank.run_folder.driver import train
from sprank.run_folder.resuming import RunSpec
from sprank.storage import Location, retries, without_secrets
from sprank.storage.uris import Uri
from sprank.tables.lenient.encoding import read_text
from sprank.tables.strict.parquet import read_parquet
from tests.data import random_tables, write_random
from tests.tables.support import EDGES


@pytest.mark.parametrize(
    ("text", "shown", "root"),
    [
        ("s3://b/k@x/y:z", "s3://b/k@x/y:z", "s3://b/"),
        ("s3://K:S@b", "s3://b", "s3://K:S@b/"),
        ("s3://K:1/S+?#@b/k@x?region=r", "s3://b/k@x", "s3://K:1%2FS%2B%3F%23@b/?region=r"),
        ("s3://K:/S%2F@T@b/k", "s3://b/k", "s3://K:%2FS%2F%40T@b/"),
        ("s3://K:S/Tb/k", "s3://K:...", "s3://K:S/"),
        ("hdfs://host:8020/k@x", "hdfs://host:8020/k@x", "hdfs://host:8020/"),
        ("abfs://box@account/k?sig=S", "abfs://box@account/k", "abfs://box@account/?sig=S"),
    ],
)
def test_a_uri_is_shown_without_its_secrets(text, shown, root):
    assert (without_secrets(text), Uri.parse(text).root) == (shown, root)


def test_only_the_options_that_name_a_server_are_kept():
    uri = Uri.parse("s3://b/k?secret_key=S&scheme=http&region=K:S@r&endpoint_override=h:9")
    assert uri.server_options == "endpoint_override=h:9&scheme=http"


def test_pauses_grow_until_the_time_is_up(monkeypatch):
    def down():
        raise retries.Outage("Cannot read it")

    pauses = []
    monkeypatch.delenv(retries.TIMEOUT_VARIABLE, raising=False)
    monkeypatch.setattr(retries.time, "sleep", pauses.append)
    monkeypatch.setattr(retries.time, "monotonic", lambda: sum(pauses))
    with pytest.raises(StorageError, match="Gave up after 120 s"):
        retries.with_retries(down)
    assert sum(pauses) == pytest.approx(120)
    assert pauses[0] <= 0.25 < 5 <= max(pauses) <= 10
    monkeypatch.setenv(retries.TIMEOUT_VARIABLE, "soon")
    with pytest.raises(InputError, match="must be a number of seconds"):
        retries.with_retries(down)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nodes.parquet", "nodes.csv", "nodes.csv.gz"])
@pytest.mark.parametrize("fault", ["Input/output error", "fewer bytes"])
def test_a_disk_that_fails_under_a_parser_is_not_damage(tmp_path, monkeypatch, name, fault):
    """Each read of the file fails in turn."""

    class Failing(pa.OSFile):
        def read_at(self, size, offset):
            assert threading.current_thread() is threading.main_thread()  # see `input_stream`
            if next(reads) != failing:
                return super().read_at(size, offset)
            if fault == "fewer bytes":
                return super().read_at(size - 1, offset)
            raise OSError(errno.EIO, "")

    class Disk:
        open_input_file, get_file_info = Failing, fs.LocalFileSystem().get_file_info

    def read():
        file = Location.of(tmp_path / name)
        return read_parquet(file, None) if name.endswith("parquet") else read_text(file, EDGES)

    nodes = random_tables()["nodes"].sample(40_000, replace=True, random_state=0)
    (nodes.to_parquet if name.endswith("parquet") else nodes.to_csv)(tmp_path / name)
    monkeypatch.setattr(Location, "filesystem", Disk)
    reads, failing = itertools.count(), None
    read()
    total = next(reads)
    assert total
    for failing in range(total):  # noqa: B007
        reads = itertools.count()
        with pytest.raises(StorageError, match=fault):
            read()


def refuse_to_sync(monkeypatch, is_kind, number):
    def fsync(descriptor):
        if is_kind(os.fstat(descriptor).st_mode):
            raise OSError(number, "")

    monkeypatch.setattr(os, "fsync", fsync)


@pytest.mark.parametrize("is_kind", [stat.S_ISDIR, stat.S_ISREG])
def test_a_file_system_that_cannot_sync_is_no_failure(tmp_path, monkeypatch, is_kind):
    refuse_to_sync(monkeypatch, is_kind, errno.EINVAL)
    Location.of(tmp_path / "file").write(b"new")
    assert (tmp_path / "file").read_bytes() == b"new"


def test_a_file_that_does_not_reach_the_disk_replaces_nothing(tmp_path, monkeypatch):
    (tmp_path / "file").write_bytes(b"old")
    refuse_to_sync(monkeypatch, stat.S_ISREG, errno.EIO)
    with pytest.raises(StorageError, match="Input/output error"):
        Location.of(tmp_path / "file").write(b"new")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


class Turns:
    """Lets two threads act on a run folder one at a time, in a seeded order."""

    def __init__(self, seed):
        self.random, self.changed = Random(seed), threading.Condition()
        self.active, self.turn, self.own = {0, 1}, 0, threading.local()

    def offer(self):
        if self.random.random() < 0.25 or self.turn not in self.active:
            self.turn = max(self.active - {self.turn}, default=self.turn)
            self.changed.notify_all()
        self.changed.wait_for(lambda: self.turn == self.own.number or not self.active)

    def play(self, number, action):
        self.own.number = number
        with self.changed:
            self.changed.wait_for(lambda: self.turn == number)
            try:
                return action()
            except SprankError as error:
                return error
            finally:
                self.active.remove(number)
                self.turn = 1 - number
                self.changed.notify_all()


@pytest.mark.slow
def test_of_two_drivers_that_start_together_exactly_one_finishes(sprank, tmp_path, monkeypatch):
    def in_turn(method):
        def call(location, *arguments):
            if location.path.startswith(str(run)):
                turns.offer()
            return method(location, *arguments)

        return call

    def drive():
        plan = RunSpec.of(str(run), {"folder": str(data)}, {"steps": 3}, resume=True)
        return train(plan, Placement(), 0, lambda progress: None)

    data = write_random(tmp_path / "data")
    sprank("train", data, "--out", tmp_path / "alone", "--steps", 3)
    for name in ("info", "files", "read", "write", "delete"):
        monkeypatch.setattr(Location, name, in_turn(getattr(Location, name)))
    reasons = set()
    for seed in range(25):
        run, turns = tmp_path / f"run{seed}", Turns(seed)
        with ThreadPoolExecutor(2) as threads:
            outcomes = list(threads.map(turns.play, (0, 1), (drive, drive)))
        (stop,) = (outcome for outcome in outcomes if isinstance(outcome, SprankError))
        assert not isinstance(stop, InputError)
        assert (run / "model.json").read_bytes() == (tmp_path / "alone/model.json").read_bytes()
        reasons.add(str(stop).partition(" /")[0])
    assert reasons == {"Another driver has begun", "Another driver has taken over"}
