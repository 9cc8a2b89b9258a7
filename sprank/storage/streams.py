"""Streams in which an I/O error cannot pass for damaged content, and writes are atomic."""

import errno
import io
import mmap
import os
import re
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import IO, Any

import pyarrow as pa
from pyarrow import fs

_IN_FLIGHT = 64 << 20
_CANNOT_SYNC = errno.EINVAL, errno.ENOTSUP, errno.ENOSYS
_LEAST_AHEAD, _MOST_AHEAD = 1 << 20, 16 << 20
_KEPT_BLOCK = 16 << 20

Fetch = Callable[[int, int], bytes]
"""Gives exactly so many bytes from an offset, or raises."""


def keeping(fetch: Fetch, span: range) -> Fetch:
    """Fetches each byte of `span` once, in large blocks, in whatever order they are read."""

    @cache
    def block(start: int) -> memoryview:
        return memoryview(fetch(min(_KEPT_BLOCK, span.stop - start), start))

    def read(size: int, at: int) -> bytes:
        if not span.start <= at <= span.stop - size:
            return fetch(size, at)
        starts = range(at - (at - span.start) % _KEPT_BLOCK, at + size, _KEPT_BLOCK)
        return b"".join(block(start)[max(at - start, 0) : at + size - start] for start in starts)

    return read


@contextmanager
def input_stream(fetch: Fetch, size: int, ahead: bool) -> Iterator[pa.NativeFile]:
    """What `fetch` raises leaves this block, whatever a parser has made of it meanwhile.

    Read it from one thread only. Should one of pyarrow's own let go of it as Python exits, the
    process aborts.
    """
    file = _Input(fetch, size, ahead)
    try:
        with pa.PythonFile(file, mode="r") as stream:
            yield stream
    finally:
        if file.error:
            raise file.error from None


class _Input(io.RawIOBase):
    def __init__(self, fetch: Fetch, size: int, ahead: bool) -> None:
        self._fetch, self._size, self._ahead = fetch, size, ahead
        self._at = self._buffer_at = 0
        self._buffer = b""
        self.error: BaseException | None = None

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        left = max(self._size - self._at, 0)
        size = left if size < 0 else min(size, left)
        if size and not 0 <= self._at - self._buffer_at <= len(self._buffer) - size:
            ahead = min(max(4 * self._at, _LEAST_AHEAD), _MOST_AHEAD, left) if self._ahead else 0
            self._fill(max(size, ahead))
        start = self._at - self._buffer_at
        self._at += size
        return self._buffer[start : start + size]

    def _fill(self, size: int) -> None:
        if self.error:  # a parser that tries again need not wait out the same outage
            raise self.error
        try:
            self._buffer, self._buffer_at = self._fetch(size, self._at), self._at
        except BaseException as error:
            self.error = error
            raise


@contextmanager
def atomic_output(disk: fs.FileSystem, path: str) -> Iterator[pa.NativeFile]:
    """Write a temporary file beside the target, and rename it."""
    folder, name = os.path.split(path)
    temporary = f"{folder}/.{name[:100]}.{uuid.uuid4().hex}.tmp"
    try:
        os.makedirs(folder, exist_ok=True)
        with disk.open_output_stream(temporary, compression=None) as stream:
            yield stream
        _sync(temporary, os.O_RDWR)
        disk.move(temporary, path)
    except BaseException:
        with suppress(OSError):
            disk.delete_file(temporary)
        raise
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder
        _sync(folder, os.O_RDONLY)


def final_name(name: str) -> str:
    """The name that a temporary file of `atomic_output` was to get. Any other stays as it is."""
    return re.sub(r"^\.(.*)\.[0-9a-f]{32}\.tmp$", r"\1", name)


class SizeChecked(io.RawIOBase):
    """A file to write, whose size `check` sees after every write."""

    def __init__(self, file: IO[bytes], check: Callable[[int], None]) -> None:
        self._file, self._check = file, check

    def writable(self) -> bool:
        return True

    def write(self, content: Any) -> int:
        written = self._file.write(content)
        self._check(self._file.tell())
        return written


def upload(server: fs.FileSystem, path: str, content: bytes | mmap.mmap) -> None:
    """Send an object straight to its name. It appears only if every part has arrived."""

    def send() -> None:
        with server.open_output_stream(path, compression=None) as stream:
            for start in range(0, len(content), _IN_FLIGHT):
                stream.write(content[start : start + _IN_FLIGHT])
                stream.flush()

    # pyarrow commits a stream that an exception abandons. No signal raises one in a thread.
    with ThreadPoolExecutor(1) as thread:
        thread.submit(send).result()


def _sync(path: str, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
    finally:
        os.close(descriptor)
