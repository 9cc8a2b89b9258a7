"""A file for pyarrow to parse, whose faults of storage cannot pass for faults of content."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import pyarrow as pa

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
