"""Parquet files, whole or by row groups, and tables in memory."""

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sprank.problems import changed
from sprank.storage import Location
from sprank.tables.strict.raw import (
    RawTable,
    check_memory,
    check_size,
    library_errors,
    memory_limit,
    memory_needed,
)

_BATCH_BYTES = 1 << 28
_DELTAS = {"DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"}
_REPEATING = {"DELTA_BYTE_ARRAY", "PLAIN_DICTIONARY", "RLE_DICTIONARY"}
"""The encodings in which text is stored once and read many times."""


@dataclass(frozen=True)
class RowGroups:
    """A run of a file's row groups, which is read without fetching anything else."""

    numbers: range
    span: slice
    """Their bytes in the file."""
    footer: bytes = field(repr=False)
    """The file's, compressed. It can be larger than the run."""
    file_size: int


def is_parquet(location: Location) -> bool:
    if location.name.lower().endswith(".parquet"):
        return True
    with location.open() as stream:
        return bool(stream.read(5) == b"PAR1\x15")


def read_parquet(location: Location, run: RowGroups | None) -> RawTable:
    if run and run.file_size != location.info().size:
        raise changed(f"The size of {location} has changed")  # and so may its row groups
    footer = run and pq.read_metadata(pa.BufferReader(zlib.decompress(run.footer)))
    with _opened(location, run.span if run else slice(None), footer) as (stream, file):
        groups = run.numbers if run else range(file.num_row_groups)
        rows = [file.metadata.row_group(group).num_rows for group in range(groups.stop)]
        check_size(str(location), sum(rows[groups.start :]), len(file.schema_arrow))
        _check_expansion(str(location), stream, file.metadata, groups)
        table = file.read_row_groups(groups, use_threads=False)
        table.validate(full=True)
        return wrap_table(str(location), table, "Parquet", sum(rows[: groups.start]))


def wrap_table(
    name: str, table: pa.Table, form: str = "a table in memory", rows_before: int = 0
) -> RawTable:
    """With what pandas has noted of the frame's index and categorical columns."""
    check_size(name, 0, table.num_columns)
    raw = RawTable(name, table, lambda row: f"row {rows_before + row + 1}", form)
    with suppress(KeyError, TypeError, ValueError):
        saved = json.loads(table.schema.metadata[b"pandas"])
        index = [column for column in saved["index_columns"] if isinstance(column, str)]
        categoricals = (c["name"] for c in saved["columns"] if c["pandas_type"] == "categorical")
        raw.pandas_categoricals = frozenset(categoricals)
        raw.non_features = dict.fromkeys(index, "a saved index")
    return raw


def split_row_groups(location: Location, rows_each: int) -> list[RowGroups]:
    """Runs of about so many rows."""
    found, start, rows, spans = [], 0, 0, []
    with _opened(location) as (stream, file):
        file.metadata.write_metadata_file(sink := pa.BufferOutputStream())
        footer, size = zlib.compress(sink.getvalue(), 1), stream.size()
        for at in range(file.num_row_groups):
            group = file.metadata.row_group(at)
            rows += group.num_rows
            spans += [_span(group.column(column)) for column in range(group.num_columns)]
            if rows >= rows_each or at + 1 == file.num_row_groups:
                starts, stops = zip(*(spans or [(0, 0)]), strict=True)
                span = slice(min(starts), max(stops))
                found.append(RowGroups(range(start, at + 1), span, footer, size))
                start, rows, spans = at + 1, 0, []
    return found


def _span(chunk: pq.ColumnChunkMetaData) -> tuple[int, int]:
    """Some writers give 0 as the offset of a page that is absent."""
    start = min(filter(None, (chunk.dictionary_page_offset, chunk.data_page_offset)), default=0)
    return start, start + chunk.total_compressed_size


@contextmanager
def _opened(
    location: Location, keep: slice | None = None, footer: pq.FileMetaData | None = None
) -> Iterator[tuple[pa.NativeFile, pq.ParquetFile]]:
    what = f"{location} is damaged, or is not a Parquet file"
    with location.open(keep=keep) as stream, library_errors(what, "Write or copy it again."):
        options = {"pre_buffer": False, "page_checksum_verification": True}
        yield stream, pq.ParquetFile(stream, metadata=footer, **options)


def _check_expansion(
    name: str, stream: pa.NativeFile, footer: pq.FileMetaData, groups: range
) -> None:
    """Refuse, undecoded, what would expand hugely. Tries ever closer bounds, the cheapest first."""
    stored = rows = text = numbers = 0
    repeating = []
    for at in groups:
        group = footer.row_group(at)
        rows += group.num_rows
        for column in range(group.num_columns):
            chunk, length = group.column(column), footer.schema.column(column).length
            stored += chunk.total_compressed_size
            width = 4 if chunk.physical_type in ("FLOAT", "BYTE_ARRAY") else max(length, 8)
            numbers += chunk.num_values * width
            if chunk.physical_type == "BYTE_ARRAY":
                text += chunk.total_uncompressed_size
                if _REPEATING.intersection(chunk.encodings):
                    repeating.append(_TextChunk(stream, footer, at, column, chunk))
    remedy = "If that is intended, split it into a folder of parts."
    check_memory(name, stored, memory_needed(rows, text, numbers), remedy)
    for longest in (_TextChunk.encoded_size, _TextChunk.longest):
        repeats = sum(texts.chunk.num_values * longest(texts) for texts in repeating)
        if memory_needed(rows, text + repeats, numbers) <= memory_limit(stored):
            return
    text -= sum(texts.encoded_size() for texts in repeating)
    for texts in repeating:
        for size in texts.sizes():
            text += size
            check_memory(name, stored, memory_needed(rows, text, numbers), remedy)


@dataclass(frozen=True)
class _TextChunk:
    """One text column of one row group."""

    stream: pa.NativeFile
    footer: pq.FileMetaData
    group: int
    column: int
    chunk: pq.ColumnChunkMetaData

    def encoded_size(self) -> int:
        return self.chunk.total_uncompressed_size

    def longest(self) -> int:
        """A bound on a value that is repeated. The first row comes with the whole dictionary."""
        first = None if self._is_delta else next(self._batches(1), None)
        if isinstance(first, pa.DictionaryArray) and len(first.dictionary):
            return pc.max(pc.binary_length(first.dictionary)).as_py()
        return self.encoded_size()

    def sizes(self) -> Iterator[int]:
        """The decoded bytes, batch by batch."""
        few = max(_BATCH_BYTES // max(self.encoded_size(), 1), 64)
        return map(_text_size, self._batches(few if self._is_delta else 1 << 17))

    @property
    def _is_delta(self) -> bool:
        """Arrow cannot read these as a dictionary."""
        return bool(_DELTAS.intersection(self.chunk.encodings))

    def _batches(self, rows: int) -> Iterator[pa.Array]:
        file = pq.ParquetFile(
            self.stream,
            metadata=self.footer,
            read_dictionary=None if self._is_delta else [self.column],
            buffer_size=4 << 20,
            pre_buffer=False,
            page_checksum_verification=True,
            arrow_extensions_enabled=False,
        )
        # Unlike the file, its reader takes columns by number: names may repeat.
        for batch in file.reader.iter_batches(rows, [self.group], [self.column], use_threads=False):
            yield batch.column(0)


def _text_size(cells: pa.Array) -> int:
    if isinstance(cells, pa.DictionaryArray):
        return pc.sum(pc.binary_length(cells.dictionary).take(cells.indices)).as_py() or 0
    if isinstance(cells, pa.StructArray):
        return sum(map(_text_size, cells.flatten()))
    return _text_size(cells.values) if pa.types.is_nested(cells.type) else cells.nbytes
