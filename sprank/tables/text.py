"""From the bytes of a file to UTF-8 with one kind of line end."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from lzma import LZMAFile
from typing import Any

import pyarrow as pa

from sprank.problems import Problem
from sprank.storage import Location
from sprank.tables import limits
from sprank.tables.names import Naming
from sprank.tables.sheet import Bulk, Unreadable, library_faults

_BLOCK = 1 << 18
_HELD_UNCHECKED = 1 << 30
_COMPRESSIONS: dict[bytes, Callable[[pa.NativeFile], Any]] = {
    rb"\x1f\x8b": partial(pa.CompressedInputStream, compression="gzip"),
    rb"\x28\xb5\x2f\xfd": partial(pa.CompressedInputStream, compression="zstd"),
    rb"BZh\d(1AY&SY|\x17rE8P)": partial(pa.CompressedInputStream, compression="bz2"),
    rb"\xfd7zXZ": LZMAFile,
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PRIORS = {"Windows-1252": 1.5}
"""It is by far the commonest, and a few accents fit its neighbours about as well."""
_SAVE_AS = "Save the table as Parquet, or as CSV in UTF-8."


def read_text(location: Location, naming: Naming) -> tuple[bytes, list[Problem]]:
    """The text, and a notice if its encoding was guessed."""
    name, text, notices = str(location), _content(location), []
    if text.startswith(_WORKBOOKS):
        raise Unreadable(f"{name} is a workbook or a zip archive", remedy=_SAVE_AS)
    if encoding := naming.format.encoding or _guessed_encoding(text):
        remedy = f"name its encoding, as in {naming.option('cp1252')}."
        try:
            text = text.decode(encoding).encode()
        except UnicodeError as error:
            what = f"{name} is not all in one encoding, such as {encoding} or Windows-1252"
            line = line_at(text, getattr(error, "start", 0))
            raise Unreadable(what, f"line {line}", f"Save it as UTF-8, or {remedy}") from error
        if not naming.format.encoding:
            what = f"it is not UTF-8, and is read as {encoding}"
            notices.append(Problem(what, "", f"If that garbles its ids, {remedy}", warns=True))
    if b"\0" in text:
        raise Unreadable(f"{name} is neither text nor Parquet", remedy=_SAVE_AS)
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not text.isascii():  # files that were joined have a byte order mark each
        text = text.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
    return text.removesuffix(b"\x1a"), notices


def peek(location: Location) -> str:
    """The start of a file, decoded well enough to tell its format."""
    start = next(_blocks(location), b"")
    return start.decode(_guessed_encoding(start) or "utf-8", "replace").removeprefix("\ufeff")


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
            raise Unreadable(what, remedy=_SAVE_AS)
        if size > limits.TEXT_BYTES:
            what = f"{name} has more than {limits.TEXT_BYTES:,} bytes of text, the limit"
            raise Unreadable(what, remedy="Split it into a folder of parts.")
        if size > stored:
            rows += block.count(b"\n") or block.count(b"\r")
            Bulk(name, stored, rows, text=size).check("If that is intended, decompress it.")
        if ends:
            line = len(block) - 1 - max(block.rfind(b"\n"), block.rfind(b"\r"))
        yield block


def _is_utf8(content: bytes) -> bool:
    try:
        as_array(content).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return b"\0" not in content  # as in UTF-16


def _guessed_encoding(content: bytes) -> str | None:
    """None for valid UTF-8. Lines of plain ASCII, which most are, would drown the evidence."""
    if _is_utf8(content):
        return None
    import chardet  # a slow import

    lines = io.BytesIO(content)
    first = lines.readline()
    telling = list(islice((line for line in lines if not line.isascii() or b"\0" in line), 1000))
    if 2 * sum(map(_is_utf8, telling)) >= len(telling) > 0:  # damaged, or joined to another file
        return "UTF-8"
    sample, era = b"".join([first, *telling]), chardet.EncodingEra.MODERN_WEB
    guesses = chardet.detect_all(sample, ignore_threshold=True, encoding_era=era)
    best = max(guesses, key=lambda g: g["confidence"] * _PRIORS.get(g["encoding"] or "", 1))
    return best["encoding"] or "latin-1"
