"""The local file system, beneath `Location`, with one of its operations going wrong."""

import errno
import io
import os
import random
from dataclasses import dataclass, field
from types import SimpleNamespace

import pyarrow as pa
from pyarrow import fs

from sprank.storage import Location, streams

FAULTS = {"read": ("error", "short", "changed")}
"""Any other operation can only end in an error."""


@dataclass
class Disk:
    """Numbers the operations from 0, and gives the one with the number `at` the fault."""

    at: int = -1
    fault: str = ""
    done: list[tuple[str, str]] = field(default_factory=list)

    def install(self, monkeypatch):
        own = {"makedirs": self.makedirs, "fsync": lambda _: self.begin("fsync", "")}
        monkeypatch.setattr(streams, "os", SimpleNamespace(**vars(os) | own))
        monkeypatch.setattr(Location, "filesystem", self)

    def begin(self, operation, path):
        """Raise this operation's error, or return the fault that its result is to have."""
        self.done.append((operation, path))
        fault = self.fault if len(self.done) - 1 == self.at else ""
        if fault == "error":
            raise OSError(errno.EIO, "injected")
        return fault

    def get_file_info(self, path):
        self.begin("info", getattr(path, "base_dir", path))
        return fs.LocalFileSystem().get_file_info(path)

    def makedirs(self, path, exist_ok):
        self.begin("makedirs", path)
        os.makedirs(path, exist_ok=exist_ok)

    def move(self, source, target):
        self.begin("move", target)
        fs.LocalFileSystem().move(source, target)

    def delete_file(self, path):
        self.begin("delete", path)
        fs.LocalFileSystem().delete_file(path)

    def open_input_file(self, path):
        self.begin("open", path)
        with fs.LocalFileSystem().open_input_file(path) as file:
            return pa.PythonFile(_Input(self, path, file.read()), mode="r")

    def open_output_stream(self, path, compression):
        self.begin("create", path)
        return pa.PythonFile(_Output(self, path), mode="w")


class _Input(io.BytesIO):
    def __init__(self, disk, path, content):
        super().__init__(content)
        self.disk, self.path = disk, path

    def read(self, size=-1):
        content, fault = super().read(size), self.disk.begin("read", self.path)
        if not (fault and content):
            return content
        at = random.Random(self.disk.at).randrange(len(content))
        if fault == "short":  # at the end of a line, where no parser would notice
            return content[: content.rfind(b"\n", 0, at) + 1]
        return _changed(content, at, checked=not self.path.endswith(".json"))


def _changed(content, at, checked):
    """Another digit, which keeps text valid.

    A model file is read once and has no checksum, as people edit it. With another digit it is
    just another model, so it gets a byte that cannot be JSON.
    """
    digits = (i for i in (*range(at, len(content)), *range(at)) if content[i : i + 1].isdigit())
    at = next(digits, at)
    return content[:at] + bytes([content[at] ^ 1 if checked else 0]) + content[at + 1 :]


class _Output(io.FileIO):
    """A write that fails has written half, and a close that fails has lost half."""

    def __init__(self, disk, path):
        super().__init__(path, "w")
        self.disk, self.path = disk, path

    def write(self, content):
        content = bytes(content)
        half = super().write(content[: len(content) // 2])
        self.disk.begin("write", self.path)
        return half + super().write(content[half:])

    def close(self):
        if self.closed:
            return
        try:
            self.disk.begin("close", self.path)
        except OSError:
            self.truncate(self.tell() // 2)
            raise
        finally:
            super().close()
