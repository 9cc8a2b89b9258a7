"""Reduce Arrow's many types to the few that the readers handle, and convert cells to ids."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from sprank.errors import InputError

_CHUNK_BYTES = 2**31 - 2
"""The text in one array of the type `string`, whose offsets have 32 bits."""
_CHUNK_ROWS = 2**24
"""So many numbers or UUIDs fit into it as text."""
_OVERFLOW = re.compile("cannot contain more than|offset overflow|overflowed binary|array too large")


@contextmanager
def id_limit(ids: str) -> Iterator[None]:
    """Refuse these ids if they do not fit into one array. Arrow has many ways to say so."""
    try:
        yield
    except (pa.ArrowCapacityError, pa.ArrowInvalid) as error:
        if not _OVERFLOW.search(str(error)):
            raise
        raise InputError(
            f"{ids} take more than 2 GiB as text, the limit. Use shorter ids, such as numbers."
        ) from None


def as_large(cells: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """With text as `large_string`, for functions that join the chunks. The text is not copied."""
    return cells.cast(pa.large_string()) if types.is_string(cells.type) else cells


def as_text(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """As `string`, in as many chunks as that takes."""
    if types.is_string_view(cells.type) or types.is_binary_view(cells.type):
        cells = cells.cast(pa.large_string())  # a cast to `string` overflows without a word
    if types.is_large_string(cells.type) or types.is_large_binary(cells.type):
        cells = pa.chunked_array([p for chunk in cells.chunks for p in _pieces(chunk)], cells.type)
    with id_limit("A row's ids"):
        return cells.cast(pa.string())


def _pieces(cells: pa.Array) -> list[pa.Array]:
    """A slice keeps its offsets, so one of too long a text is copied."""
    if (text := cells.buffers()[2]) is None or text.size <= _CHUNK_BYTES:
        return [cells]
    if cells.nbytes <= _CHUNK_BYTES:
        return [pa.concat_arrays([cells])]
    half = len(cells) // 2
    return _pieces(cells[:half]) + _pieces(cells[half:]) if half else [cells]


def is_text(kind: pa.DataType) -> bool:
    return bool(types.is_string(kind) or types.is_large_string(kind))


def is_numeric(kind: pa.DataType) -> bool:
    checks = (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal)
    return any(check(kind) for check in checks)


def is_filled(texts: pa.ChunkedArray) -> bool:
    """Whether any cell holds more than spaces."""
    return any(pc.any(pc.match_substring_regex(chunk, r"\S")).as_py() for chunk in texts.chunks)


def basic_type(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """The same values, without an encoding that Arrow's functions do not all support."""
    kind = cells.type
    if len(cells) > _CHUNK_ROWS:
        slices = (cells[at : at + _CHUNK_ROWS] for at in range(0, len(cells), _CHUNK_ROWS))
        cells = pa.chunked_array([chunk for own in slices for chunk in own.chunks], kind)
    if types.is_dictionary(kind):
        decoded = [piece for chunk in cells.chunks for piece in _decoded(chunk)]
        basic = basic_type(pa.chunked_array([], kind.value_type)).type
        return pa.chunked_array([chunk for piece in decoded for chunk in piece.chunks], basic)
    if isinstance(kind, pa.UuidType):
        return pa.chunked_array([_uuids(chunk.storage) for chunk in cells.chunks], pa.string())
    if types.is_string_view(kind) or types.is_null(kind):
        return as_text(cells)
    return cells.cast(pa.float32()) if types.is_float16(kind) else cells


def _uuids(cells: pa.Array) -> pa.Array:
    digits = pa.array([cell and cell.hex() for cell in cells.to_pylist()], pa.string())
    return pc.replace_substring_regex(digits, r"^(.{8})(.{4})(.{4})(.{4})", r"\1-\2-\3-\4-")


def _decoded(cells: pa.DictionaryArray) -> list[pa.ChunkedArray]:
    """In pieces, because one array holds at most 2 GiB of text."""
    values = basic_type(pa.chunked_array([cells.dictionary]))
    longest = pc.max(pc.binary_length(values)).as_py() if is_text(values.type) else None
    step = max((1 << 30) // (longest or 1), 1)
    with id_limit("A column's categories"):
        return [values.take(cells.indices[at : at + step]) for at in range(0, len(cells), step)]


def as_ids(cells: pa.ChunkedArray) -> tuple[pa.ChunkedArray, pa.ChunkedArray | None]:
    """The cells as text or null, and which of them, if any, are filled but cannot be ids."""
    if types.is_floating(cells.type):
        return _whole_numbers(cells)
    try:
        ids = as_text(cells)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.chunked_array([pa.nulls(len(cells), pa.string())]), cells.is_valid()
    if types.is_decimal(cells.type):
        ids = pc.replace_substring_regex(ids, r"\.0+$|^(0)E[+-]\d+$", r"\1")
    if pc.min(pc.binary_length(ids)).as_py() == 0:
        ids = pc.if_else(pc.equal(ids, ""), None, ids)
    return ids, None


def _whole_numbers(cells: pa.ChunkedArray) -> tuple[pa.ChunkedArray, pa.ChunkedArray]:
    """pandas turns integers into floats beside a null. Large ones have then lost digits."""
    exact_below = 2.0**24 if cells.type == pa.float32() else 2.0**53
    whole = pc.and_(pc.equal(pc.floor(cells), cells), pc.less(pc.abs(cells), exact_below))
    ids = pc.if_else(whole, cells, None).cast(pa.int64()).cast(pa.string())
    return ids, pc.invert(pc.or_(whole, pc.is_nan(cells))).fill_null(False)
