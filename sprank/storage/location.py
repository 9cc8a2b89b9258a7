"""A file or folder. All access goes through here, where failures are explained and retried."""

from __future__ import annotations

import mmap
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import TypeVar

import pyarrow as pa
from pyarrow import fs

from sprank.errors import InputError, SprankError
from sprank.storage.retries import translate_error, with_retries, without_retries
from sprank.storage.streams import Fetch, SizeChecked, atomic_output, input_stream, keeping, upload
from sprank.storage.uris import GCS_SCHEMES, Uri, path_of, without_secrets

PathLike = str | os.PathLike[str]
T = TypeVar("T")

_LARGEST_ON_S3 = 10_000 * (10 << 20)
"""S3 takes 10,000 parts of an upload, and pyarrow's are always of 10 MiB."""


@dataclass(frozen=True, order=True)
class Location:
    """A file or folder, local or in object storage. It names the same place in every process.

    A wrong path raises an InputError, and storage that fails a StorageError.
    """

    root: str = field(repr=False)
    """Empty for a local path; else the URI of the bucket, with any credentials and options."""
    path: str

    @classmethod
    def of(cls, where: PathLike | Location) -> Location:
        if isinstance(where, Location):
            return where
        text = path_of(os.fspath(where))
        if not text or "\0" in text or text != text.encode(errors="replace").decode():
            raise InputError(f"{without_secrets(text)!r} is not a path that sprank can use.")
        if uri := Uri.parse(text):
            return cls(uri.root, f"{_connect(uri.root)[1]}/{uri.key}".rstrip("/"))
        if mangled := re.match(r"(\w\w+):[/\\][^/\\:]*:.*@", text):  # as pathlib leaves a URI
            raise InputError(f"A URI starts with {mangled[1]}://, and is a string, not a Path.")
        return cls("", os.path.abspath(os.path.expanduser(text)).replace(os.sep, "/"))

    def __str__(self) -> str:
        """The place as messages show it: without credentials, or options that may hold some."""
        return self.path if self.is_local else f"{self._scheme}://{self.path}"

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
        found = self._try("read", lambda: self.filesystem.get_file_info(self.path))
        # On GCS, pyarrow also reports a folder as missing when the request to list it fails.
        in_doubt = found.type == fs.FileType.NotFound and self._scheme in GCS_SCHEMES
        return fs.FileInfo(self.path, fs.FileType.Directory) if in_doubt and self.names() else found

    def exists(self) -> bool:
        return bool(self.info().type != fs.FileType.NotFound)

    def is_folder(self) -> bool:
        return bool(self.info().type == fs.FileType.Directory)

    def names(self) -> list[str]:
        """The names of this folder's files and folders, sorted."""
        return sorted(entry.base_name for entry in self._entries(recursive=False))

    def files(self, recursive: bool = False) -> dict[Location, int]:
        """The files in this folder, sorted, each with its size. A missing folder has none."""
        found = self._entries(recursive)
        return dict(sorted((Location(self.root, f.path), f.size) for f in found if f.is_file))

    @contextmanager
    def open(self, ahead: bool = False, keep: slice | None = None) -> Iterator[pa.NativeFile]:
        """Random access to the bytes as stored. `ahead` suits reading them from start to end.

        `keep` names bytes that will all be read, in any order. A server is asked for them once.
        """

        def begin() -> pa.NativeFile:
            file = self.filesystem.open_input_file(self.path)
            if file.closed:  # on GCS this makes a request, and is all that shows of its failure
                raise OSError("the server did not start the download")
            return file

        def fetch(size: int, offset: int) -> bytes:
            content: bytes = file.read_at(size, offset)
            if len(content) != size:
                raise OSError("it gave fewer bytes than its size, so it may have changed")
            return content

        with self._try("read", begin) as file:
            size = self._try("read", file.size)
            read: Fetch = partial(self._try, "read", fetch)
            if keep and not self.is_local:
                read = keeping(read, range(size)[keep])
            with input_stream(read, size, ahead) as stream:
                yield stream

    def read(self) -> bytes:
        with self.open() as stream:
            return bytes(stream.read())

    @contextmanager
    def create(self) -> Iterator[pa.NativeFile]:
        """Write a file that appears whole or not at all; a failure keeps what was there."""
        try:
            with (
                atomic_output(self.filesystem, self.path) if self.is_local else self._spool() as out
            ):
                yield out
        except OSError as error:
            what = f"Cannot write {self}{'' if self.is_local else ' to a temporary file'}"
            raise translate_error(error, what, local=True, writing=True) from error

    def write(self, content: bytes) -> None:
        if self.is_local:
            with self.create() as stream:
                stream.write(content)
        else:
            self._upload(content)

    def probe(self) -> None:
        """Fail now, rather than after long work, if this folder cannot be written."""
        (self / ".probe").write(b"")
        (self / ".probe").discard()

    def delete(self) -> None:
        """Remove the file, if there is one."""

        def remove() -> None:
            with suppress(FileNotFoundError):
                self.filesystem.delete_file(self.path)

        self._try("delete", remove)

    def discard(self) -> None:
        """Remove a file that does no harm if it stays."""
        with suppress(SprankError), without_retries():
            self.delete()

    @property
    def _scheme(self) -> str:
        return self.root.partition("://")[0]

    def _entries(self, recursive: bool) -> list[fs.FileInfo]:
        selector = fs.FileSelector(self.path, allow_not_found=True, recursive=recursive)
        return self._try("read", lambda: self.filesystem.get_file_info(selector))

    @contextmanager
    def _spool(self) -> Iterator[pa.NativeFile]:
        """Gather the content on disk, since an upload can be neither aborted nor resumed."""
        with tempfile.TemporaryFile() as spool:
            yield pa.PythonFile(SizeChecked(spool, self._check_size), mode="w")
            spool.flush()
            if not spool.tell():
                return self._upload(b"")
            with mmap.mmap(spool.fileno(), 0, access=mmap.ACCESS_READ) as content:
                self._upload(content)

    def _upload(self, content: bytes | mmap.mmap) -> None:
        self._check_size(len(content))
        self._try("write", lambda: upload(self.filesystem, self.path, content))

    def _check_size(self, size: int) -> None:
        if size > _LARGEST_ON_S3 and self._scheme == "s3":
            raise InputError(
                f"Cannot write {self}: pyarrow uploads at most {_LARGEST_ON_S3:,} bytes to one "
                "S3 object, and this is larger. Nothing was sent. Write it to a disk, and copy it "
                "with `aws s3 cp`."
            )

    def _try(self, verb: str, action: Callable[..., T], *arguments: object) -> T:
        def attempt() -> T:
            try:
                return action(*arguments)
            except (OSError, pa.ArrowInvalid) as error:
                what = f"Cannot {verb} {self}"
                raise translate_error(error, what, self.is_local, verb != "read") from error

        return with_retries(attempt)


@lru_cache
def _connect(root: str) -> tuple[fs.FileSystem, str]:
    """A file system and the path of its bucket. Finding a bucket's region takes a request."""
    address = uri.with_few_retries().text if (uri := Uri.parse(root)) else root

    def attempt() -> tuple[fs.FileSystem, str]:
        try:
            filesystem, bucket = fs.FileSystem.from_uri(address)
        except (OSError, pa.ArrowException) as error:
            shown = without_secrets(root)
            kind = OSError if isinstance(error, OSError) else ValueError
            cleaned = kind(str(error).replace(address, shown))
            raise translate_error(cleaned, f"Cannot open {shown}", local=False) from None
        return filesystem, bucket.rstrip("/")

    return with_retries(attempt)
