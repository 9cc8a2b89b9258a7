"""A versioned folder always holds one whole version, whatever happens to its writers."""

import itertools
import json
import multiprocessing
import os
import signal
from contextlib import suppress

import pytest

from sprank.errors import InputError, StorageError
from sprank.storage import Location, versions
from sprank.storage.versions import VersionedFolder
from tests.faulty import Disk

NAMES = "a.json", "b.parquet"


def files(text):
    return {name: f"{text} {name}".encode() for name in NAMES}


def folder_at(path):
    return VersionedFolder(Location.of(path), "Thing", NAMES)


@pytest.fixture
def folder(tmp_path):
    folder_at(tmp_path).write(files("old"))
    return folder_at(tmp_path)


class Interrupted(Disk):
    """Calls `action` before the operation with the number `at`."""

    def __init__(self, at, action):
        super().__init__(at)
        self.action = action

    def begin(self, operation, path):
        super().begin(operation, path)
        if len(self.done) - 1 == self.at:
            self.action()


def moments(monkeypatch, make):
    """A disk for each operation of the loop's body in turn."""
    for at in itertools.count():
        with monkeypatch.context() as patch:
            (disk := make(at)).install(patch)
            yield disk
        if len(disk.done) <= at:
            assert at > 5
            return


def test_a_reader_that_a_write_overtakes_gets_a_whole_version(folder, monkeypatch):
    for disk in moments(monkeypatch, lambda at: Interrupted(at, lambda: folder.write(files(at)))):
        assert folder.read() in [files(text) for text in ("old", disk.at - 1, disk.at)]


def test_of_two_writers_one_stays_and_neither_fails(folder, tmp_path, monkeypatch):
    stayed = set()
    for disk in moments(monkeypatch, lambda at: Interrupted(at, lambda: folder.write(files("b")))):
        folder.write(files("a"))
        with monkeypatch.context() as patch:
            Disk().install(patch)
            stayed.add(folder.read()["a.json"])
        assert len(os.listdir(tmp_path)) == 3, disk.at
    assert stayed == {b"a a.json", b"b a.json"}


def test_a_failed_write_leaves_the_old_or_the_new(folder, monkeypatch):
    before = files("old")
    for disk in moments(monkeypatch, lambda at: Disk(at, "error")):
        allowed = [before, files(disk.at)]
        with suppress(StorageError):
            folder.write(files(disk.at))
            allowed.remove(before)
        with monkeypatch.context() as patch:
            Disk().install(patch)
            before = folder.read()
        assert before in allowed


def write_until_killed(path, at):
    Interrupted(at, lambda: os.kill(os.getpid(), signal.SIGKILL)).install(pytest.MonkeyPatch())
    folder_at(path).write(files("new"))


@pytest.mark.slow
def test_a_kill_at_any_moment_leaves_a_whole_version_and_the_next_write_cleans_up(folder, tmp_path):
    context, found = multiprocessing.get_context("forkserver"), []
    context.set_forkserver_preload([__name__])
    for at in itertools.count():
        writer = context.Process(target=write_until_killed, args=(tmp_path, at))
        writer.start()
        writer.join()
        if writer.exitcode == 0:
            break
        assert writer.exitcode == -signal.SIGKILL
        found.append(folder.read())
        folder.write(files("old"))
        assert len(os.listdir(tmp_path)) == 3
    assert [own for own, _ in itertools.groupby(found)] == [files("old"), files("new")]


def test_a_clock_that_is_behind_still_replaces(folder, monkeypatch):
    monkeypatch.setattr(versions.time, "time_ns", lambda: 0)
    folder.write(files("new"))
    assert folder.read() == files("new")


def test_other_files_beside_a_version_stay(folder, tmp_path):
    own = next(tmp_path.glob("*.a.json")).name
    others = ["a.json", f"{own}.bak", own.replace(".a.", ".c."), f".notes.{'0' * 32}.tmp"]
    for name in others:
        (tmp_path / name).write_text(name)
    folder.write(files("new"))
    assert folder.read() == files("new")
    assert [(tmp_path / name).read_text() for name in others] == others


def test_a_file_or_a_folder_of_something_else_is_refused(tmp_path):
    VersionedFolder(Location.of(tmp_path / "other"), "Other", NAMES).write(files("other"))
    (tmp_path / "a.json").write_text("mine")
    before = sorted(tmp_path.rglob("*"))
    for path in tmp_path, tmp_path / "other":
        with pytest.raises(InputError, match="is no saved Thing, and holds other files"):
            folder_at(path).write(files("new"))
        with pytest.raises(InputError, match="There is no saved Thing"):
            folder_at(path).read()
    with pytest.raises(InputError, match="is a file"):
        folder_at(tmp_path / "a.json").write(files("new"))
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", None, r"incomplete: thing-.*\.a\.json is missing"),
        ("manifest.json", None, "incomplete: it has no manifest"),
        ("b.parquet", b"old", r"b\.parquet is damaged: it does not match"),
        ("manifest.json", b'{"format": 1, "sha', r"manifest\.json .* is damaged or not JSON"),
    ],
)
def test_damage_is_named_and_a_write_repairs_it(folder, tmp_path, name, content, message):
    (file,) = tmp_path.glob(f"*.{name}")
    file.write_bytes(content) if content else file.unlink()
    with pytest.raises(InputError, match=message):
        folder.read()
    folder.write(files("new"))
    assert folder.read() == files("new")


def test_a_newer_format_is_neither_read_nor_replaced(folder, tmp_path):
    next(tmp_path.glob("*.manifest.json")).write_text(json.dumps({"format": 2, "parts": []}))
    for action in folder.read, lambda: folder.write(files("new")):
        with pytest.raises(InputError, match=r"has format 2.*Upgrade sprank"):
            action()
