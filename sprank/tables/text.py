"""From the bytes of a file to UTF-8 with one kind of line end."""

import codecs
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from lzma import LZMAFile
from typing import Any

import pyarrow as pa

from sprank.storage import Location
from sprank.tables import limits
from sprank.tables.problems import Problem
from sprank.tables.sheet import Bulk, Unreadable, library_faults

_BLOCK = 1 << 18
_HELD_UNCHECKED = 1 << 30
_COMPRESSIONS: dict[bytes, Callable[[pa.NativeFile], Any]] = {
    rb"\x1f\x8b": partial(pa.CompressedInputStream, compression="gzip"),
    rb"\x28\xb5\x2f\xfd": partial(pa.CompressedInputStream, compression="zstd"),
    rb"BZh\d(1AY&SY|\x17rE8P)": partial(pa.CompressedInputStream, compression="bz2"),
    rb"\xfd7zXZ": LZMAFile,
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SAVE_AS = "Save the table as Parquet, or as CSV in UTF-8."


def read_text(location: Location) -> bytes:
    name = str(location)
    text = _to_utf8(name, _content(location))
    if b"\0" in text:
        raise Unreadable(Problem(f"{name} is neither text nor Parquet", remedy=_SAVE_AS))
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not text.isascii():  # files that were joined have a byte order mark each
        text = text.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
    return text.removesuffix(b"\x1a")


def peek(location: Location) -> str:
    """The start of a file, decoded well enough to tell its format."""
    start = next(_blocks(location), b"")
    return start.decode(_wide_encoding(start) or "utf-8-sig", errors="replace")


def as_array(text: bytes | memoryview) -> pa.Array:
    """The whole text as one Arrow string, without a copy."""
    offsets = pa.array([0, len(text)], pa.int64()).buffers()[1]
    return pa.Array.from_buffers(pa.large_string(), 1, [None, offsets, pa.py_buffer(text)])


def line_at(text: bytes, offset: int) -> int:
    return text.count(b"\n", 0, offset) + 1


def _content(location: Location) -> bytes:
    """The decompressed bytes. Very many are first counted to their end, and then read again."""
    name, stored = str(location), location.info().size
    held, size = [], 0
    for block in _within_limits(name, stored, _blocks(location)):
        held.append(block)
        size += len(block)
        if size > max(_HELD_UNCHECKED, 2 * stored):
            held.clear()
    return b"".join(held or _within_limits(name, stored, _blocks(location)))


def _blocks(location: Location) -> Iterator[bytes]:
    damaged = library_faults(f"{location} is damaged or cut short", "Write or copy it again.")
    with location.open(ahead=True) as stored, damaged:
        start = stored.read(10)
        stored.seek(0)
        unpackers = (own for magic, own in _COMPRESSIONS.items() if re.match(magic, start))
        stream = unpack(stored) if (unpack := next(unpackers, None)) else stored
        while block := stream.read(_BLOCK):
            yield block


def _within_limits(name: str, stored: int, blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Pass the blocks on, and refuse a file as soon as it is known to be too much."""
    size = line = rows = 0
    for block in blocks:
        size += len(block)
        ends = [at for at in (block.find(b"\n"), block.find(b"\r")) if at >= 0]
        line += min(ends, default=len(block))
        if line > limits.LINE_BYTES:
            what = f"{name} has a line of more than {limits.LINE_BYTES:,} bytes, the limit"
            raise Unreadable(Problem(what, remedy=_SAVE_AS))
        if size > limits.TEXT_BYTES:
            what = f"{name} has more than {limits.TEXT_BYTES:,} bytes of text, the limit"
            raise Unreadable(Problem(what, remedy="Split it into a folder of parts."))
        if size > stored:
            rows += block.count(b"\n") or block.count(b"\r")
            Bulk(name, stored, rows, text=size).check("If that is intended, decompress it.")
        if ends:
            line = len(block) - 1 - max(block.rfind(b"\n"), block.rfind(b"\r"))
        yield block


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    if re.match(rb"([^\0]\0){2}", content):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(\0[^\0]){2}", content) else None


def _to_utf8(name: str, content: bytes) -> bytes:
    if content.startswith(_WORKBOOKS):
        raise Unreadable(Problem(f"{name} is a workbook or a zip archive", remedy=_SAVE_AS))
    encoding = _wide_encoding(content)
    if encoding is None:
        if content.isascii():
            return content
        with suppress(pa.ArrowInvalid):
            as_array(content).validate(full=True)
            return content
        # Windows-1252 is next to never valid UTF-8, so a file with some of that is damaged UTF-8.
        encoding = "cp1252" if content.decode(errors="ignore").isascii() else "utf-8"
    try:
        return content.decode(encoding).encode()
    except UnicodeDecodeError as error:
        what = f"{name} is not all in one of UTF-8, UTF-16 and Windows-1252"
        example = f"line {line_at(content, error.start)}"
        raise Unreadable(Problem(what, example, _SAVE_AS)) from error
