"""Make a file appear whole or not at all, on a disk and in object storage."""

import errno
import mmap
import os
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pyarrow as pa
from pyarrow import fs

_IN_FLIGHT = 64 << 20
_CANNOT_SYNC = errno.EINVAL, errno.ENOTSUP, errno.ENOSYS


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
