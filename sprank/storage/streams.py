"""pyarrow's streams, made safe against faults, on a disk and in object storage.

In reading, a fault of storage cannot pass for one of content. A written file appears whole or
not at all.
"""

import errno
import io
import mmap
import os
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import IO, Any

import pyarrow as pa
from pyarrow import fs

_IN_FLIGHT = 64 << 20
_CANNOT_SYNC = errno.EINVAL, errno.ENOTSUP, errno.ENOSYS
_LEAST_AHEAD, _MOST_AHEAD = 1 << 20, 16 << 20

Fetch = Callable[[int, int], bytes]
"""Gives exactly so many bytes from an offset, or raises."""


@contextmanager
def stream_of(fetch: Fetch, size: int, ahead: bool) -> Iterator[pa.NativeFile]:
    """What `fetch` raises leaves this block, whatever a parser has made of it meanwhile.

    Read it from one thread only. Should one of pyarrow's own let go of it as Python exits, the
    process aborts.
    """
    file = _File(fetch, size, ahead)
    try:
        with pa.PythonFile(file, mode="r") as stream:
            yield stream
    finally:
        if file.fault:
            raise file.fault from None


class _File(io.RawIOBase):
    def __init__(self, fetch: Fetch, size: int, ahead: bool) -> None:
        self._fetch, self._size, self._ahead = fetch, size, ahead
        self._at = self._held_at = 0
        self._held = b""
        self.fault: BaseException | None = None

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        left = max(self._size - self._at, 0)
        size = left if size < 0 else min(size, left)
        if size and not 0 <= self._at - self._held_at <= len(self._held) - size:
            ahead = min(max(4 * self._at, _LEAST_AHEAD), _MOST_AHEAD, left) if self._ahead else 0
            self._hold(max(size, ahead))
        start = self._at - self._held_at
        self._at += size
        return self._held[start : start + size]

    def _hold(self, size: int) -> None:
        if self.fault:  # a parser that tries again need not wait out the same outage
            raise self.fault
        try:
            self._held, self._held_at = self._fetch(size, self._at), self._at
        except BaseException as fault:
            self.fault = fault
            raise


@contextmanager
def replacing(disk: fs.FileSystem, path: str) -> Iterator[pa.NativeFile]:
    """Write a draft beside the file, and rename it."""
    folder, name = os.path.split(path)
    draft = f"{folder}/.{name[:100]}.{uuid.uuid4().hex}.tmp"
    try:
        os.makedirs(folder, exist_ok=True)
        with disk.open_output_stream(draft, compression=None) as stream:
            yield stream
        _sync(draft, os.O_RDWR)
        disk.move(draft, path)
    except BaseException:
        with suppress(OSError):
            disk.delete_file(draft)
        raise
    with suppress(OSError):  # Windows and some network file systems cannot sync a folder
        _sync(folder, os.O_RDONLY)


class Watched(io.RawIOBase):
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
