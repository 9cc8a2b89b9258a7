"""The bytes of a text file within the limits, and delimited text in a known dialect."""

import codecs
import csv
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from lzma import LZMAFile
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.csv

from sprank.storage import Location
from sprank.tables import limits
from sprank.tables.strict.raw import Unreadable, check_memory, library_errors, memory_needed

_BLOCK = 1 << 18
_HELD_UNCHECKED = 1 << 30
_COMPRESSIONS: dict[bytes, Callable[[pa.NativeFile], Any]] = {
    rb"\x1f\x8b": partial(pa.CompressedInputStream, compression="gzip"),
    rb"\x28\xb5\x2f\xfd": partial(pa.CompressedInputStream, compression="zstd"),
    rb"BZh\d(1AY&SY|\x17rE8P)": partial(pa.CompressedInputStream, compression="bz2"),
    rb"\xfd7zXZ": LZMAFile,
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SAVE_AS = "Save the table as Parquet, or as CSV in UTF-8."


def read_bytes(location: Location) -> bytes:
    """A file that expands greatly is first checked to its end, and then read again."""
    stored, held, size = location.info().size, [], 0
    for block in _checked_blocks(location, stored):
        held.append(block)
        size += len(block)
        if size > max(_HELD_UNCHECKED, 2 * stored):
            held.clear()
    content = b"".join(held or _checked_blocks(location, stored))
    if content.startswith(_WORKBOOKS):
        raise Unreadable(f"{location} is a workbook or a zip archive", remedy=_SAVE_AS)
    return content


def normalize_lines(name: str, utf8: bytes) -> bytes:
    """The text with one kind of line end, and without byte order marks."""
    if b"\0" in utf8:
        raise Unreadable(f"{name} is neither text nor Parquet", remedy=_SAVE_AS)
    if b"\r" in utf8:
        utf8 = utf8.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not utf8.isascii():  # files that were concatenated have a byte order mark each
        utf8 = utf8.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
    return utf8.removesuffix(b"\x1a")


def head(text: bytes) -> str:
    """The start of a text, long enough for two of the longest lines."""
    return text[: 2 * limits.LINE_BYTES].decode(errors="ignore")


def as_array(text: bytes | memoryview) -> pa.Array:
    """The whole text as one Arrow string, without a copy."""
    offsets = pa.array([0, len(text)], pa.int64()).buffers()[1]
    return pa.Array.from_buffers(pa.large_string(), 1, [None, offsets, pa.py_buffer(text)])


def blocks(location: Location) -> Iterator[bytes]:
    damaged = library_errors(f"{location} is damaged or cut short", "Write or copy it again.")
    with location.open(ahead=True) as stored, damaged:
        start = stored.read(10)
        stored.seek(0)
        streams = (own(stored) for magic, own in _COMPRESSIONS.items() if re.match(magic, start))
        yield from iter(partial(next(streams, stored).read, _BLOCK), b"")


def _checked_blocks(location: Location, stored: int) -> Iterator[bytes]:
    """The file is refused as soon as it is known to be beyond a limit."""
    size = line = rows = 0
    for block in blocks(location):
        size += len(block)
        ends = [at for at in (block.find(b"\n"), block.find(b"\r")) if at >= 0]
        line += min(ends, default=len(block))
        if line > limits.LINE_BYTES:
            what = f"{location} has a line of more than {limits.LINE_BYTES:,} bytes, the limit"
            raise Unreadable(what, remedy=_SAVE_AS)
        if size > limits.TEXT_BYTES:
            what = f"{location} has more than {limits.TEXT_BYTES:,} bytes of text, the limit"
            raise Unreadable(what, remedy="Split it into a folder of parts.")
        if size > stored:
            rows += block.count(b"\n") or block.count(b"\r")
            remedy = "If that is intended, decompress it."
            check_memory(str(location), stored, memory_needed(rows, text=size), remedy)
        if ends:
            line = len(block) - 1 - max(block.rfind(b"\n"), block.rfind(b"\r"))
        yield block


class TextRow(NamedTuple):
    first_line: int
    last_line: int
    cells: list[str]
    delimiter: str


def read_csv(text: bytes | memoryview, names: list[str], delimiter: str, quoted: bool) -> pa.Table:
    """Every cell as text. Raises ArrowInvalid unless each row has a cell for each name."""
    numbers = [str(at) for at in range(len(names))]
    types, quote = dict.fromkeys(numbers, pa.string()), quoted and '"'
    return pyarrow.csv.read_csv(
        pa.BufferReader(pa.py_buffer(text)),
        pyarrow.csv.ReadOptions(column_names=numbers, block_size=4 * limits.LINE_BYTES),
        pyarrow.csv.ParseOptions(delimiter=delimiter, quote_char=quote, newlines_in_values=quoted),
        pyarrow.csv.ConvertOptions(check_utf8=False, column_types=types),
    ).rename_columns(names)


def split_rows(
    lines: Iterable[str], delimiter: str, quoted: bool = True, lines_above: int = 0
) -> Iterator[TextRow]:
    """The rows that are not blank. A space stands for any run of spaces and tabs."""
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    quote = '"' if quoted else None
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, quotechar=quote)
    last = lines_above
    for cells in reader:
        first, last = last + 1, lines_above + reader.line_num
        if any(map(str.strip, cells)):
            yield TextRow(first, last, cells, delimiter)
