"""Paths and URIs alike, through pyarrow's file systems."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache

import pyarrow as pa
from pyarrow import fs

from sprank.errors import InputError, SprankError

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, order=True)
class Location:
    """A file or folder, local or in object storage. It names the same place in every process."""

    root: str
    """Empty for a local path; else the URI of the bucket, with any options of the file system."""
    path: str

    @classmethod
    def of(cls, where: PathLike | Location) -> Location:
        if isinstance(where, Location):
            return where
        text = os.fspath(where).removeprefix("file://")
        if not text or "\0" in text or text != text.encode(errors="replace").decode():
            raise InputError(f"{text!r} is not a path that sprank can use.")
        scheme, is_uri, rest = text.partition("://")
        if not is_uri:
            return cls("", os.path.abspath(os.path.expanduser(text)))
        address, mark, options = rest.partition("?")
        bucket, _, key = address.partition("/")
        root = f"{scheme}://{bucket}/{mark}{options}"
        return cls(root, f"{_connect(root)[1]}/{key}".rstrip("/"))

    def __str__(self) -> str:
        """The place as messages show it: without options, which may hold credentials."""
        return self.path if self.is_local else f"{self.root.partition('://')[0]}://{self.path}"

    def __truediv__(self, name: str) -> Location:
        return Location(self.root, f"{self.path}/{name}")

    @property
    def is_local(self) -> bool:
        return not self.root

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def parent(self) -> Location:
        return Location(self.root, self.path.rpartition("/")[0] or "/")

    @property
    def filesystem(self) -> fs.FileSystem:
        return fs.LocalFileSystem() if self.is_local else _connect(self.root)[0]

    def info(self) -> fs.FileInfo:
        with self._reading():
            return self.filesystem.get_file_info(self.path)

    def exists(self) -> bool:
        return bool(self.info().type != fs.FileType.NotFound)

    def is_folder(self) -> bool:
        return bool(self.info().type == fs.FileType.Directory)

    def files(self, recursive: bool = False) -> dict[Location, int]:
        """The files in this folder, sorted, each with its size. A missing folder has none."""
        selector = fs.FileSelector(self.path, allow_not_found=True, recursive=recursive)
        with self._reading():
            found = self.filesystem.get_file_info(selector)
        return dict(sorted((Location(self.root, f.path), f.size) for f in found if f.is_file))

    def open(self) -> pa.NativeFile:
        """Open for random access to the bytes as stored."""
        with self._reading():
            return self.filesystem.open_input_file(self.path)

    def read(self) -> bytes:
        with self.open() as stream, self._reading():
            return bytes(stream.read())

    @contextmanager
    def create(self) -> Iterator[pa.NativeFile]:
        """Write a file that appears whole or not at all; a failure keeps what was there."""
        draft = self.parent / f".{self.name[:100]}.{uuid.uuid4().hex}.tmp"
        try:
            if self.is_local:
                os.makedirs(self.parent.path, exist_ok=True)
            with self.filesystem.open_output_stream(draft.path, compression=None) as stream:
                yield stream
            draft._sync()
            self.filesystem.move(draft.path, self.path)
            self.parent._sync()
        except BaseException as error:
            draft.delete()
            if isinstance(error, OSError):
                raise SprankError(f"Cannot write {self}: {_reason(error)}") from error
            raise

    def write(self, content: bytes) -> None:
        with self.create() as stream:
            stream.write(content)

    def probe(self) -> None:
        """Fail now, rather than after long work, if this folder cannot be written."""
        (self / ".probe").write(b"")
        (self / ".probe").delete()

    def delete(self) -> None:
        """Remove the file, where that is possible."""
        with suppress(OSError):
            self.filesystem.delete_file(self.path)

    def _sync(self) -> None:
        if self.is_local:
            descriptor = os.open(self.path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, pa.ArrowInvalid) as error:
            raise InputError(f"Cannot read {self}: {_reason(error)}") from error


@lru_cache
def _connect(root: str) -> tuple[fs.FileSystem, str]:
    try:
        filesystem, bucket = fs.FileSystem.from_uri(root)
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"Cannot open {root.partition('?')[0]}: {error}") from error
    return filesystem, bucket.rstrip("/")


def _reason(error: Exception) -> str:
    number = getattr(error, "errno", None)
    return os.strerror(number) if number else str(error)
