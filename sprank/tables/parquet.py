"""Parquet files, whole or in pieces, and tables in memory."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import pyarrow as pa
import pyarrow.parquet as pq

from sprank.errors import is_out_of_memory
from sprank.storage import Location
from sprank.tables.expansion import check_expansion
from sprank.tables.problems import Problem
from sprank.tables.sheet import Sheet, Unreadable, check_size


def is_parquet(location: Location) -> bool:
    if location.name.lower().endswith(".parquet"):
        return True
    with location.open() as stream:
        return bool(stream.read(5) == b"PAR1\x15")


def read_parquet(location: Location, row_groups: range | None) -> Sheet:
    with _opened(location) as (stream, file):
        groups = range(file.num_row_groups) if row_groups is None else row_groups
        rows = [file.metadata.row_group(group).num_rows for group in range(groups.stop)]
        check_size(str(location), sum(rows[groups.start :]), len(file.schema_arrow))
        check_expansion(str(location), stream, file.metadata, groups)
        table = file.read_row_groups(groups, use_threads=False)
        table.validate(full=True)
        return table_sheet(str(location), table, sum(rows[: groups.start]))


def table_sheet(name: str, table: pa.Table, rows_before: int = 0) -> Sheet:
    check_size(name, 0, table.num_columns)
    asides = dict.fromkeys(_saved_index(table), "a saved index")
    return Sheet(name, table, lambda row: f"row {rows_before + row + 1}", asides=asides)


def pieces(location: Location, rows_each: int) -> list[tuple[range, int]]:
    """Runs of row groups with about so many rows, each with its size as stored."""
    found, start, rows, size = [], 0, 0, 0
    with _opened(location) as (_, file):
        for at in range(file.num_row_groups):
            group = file.metadata.row_group(at)
            rows += group.num_rows
            size += sum(group.column(c).total_compressed_size for c in range(group.num_columns))
            if rows >= rows_each or at + 1 == file.num_row_groups:
                found.append((range(start, at + 1), size))
                start, rows, size = at + 1, 0, 0
    return found


@contextmanager
def _opened(location: Location) -> Iterator[tuple[pa.NativeFile, pq.ParquetFile]]:
    with location.open(ahead=not location.is_local) as stream:
        try:
            yield stream, pq.ParquetFile(stream, pre_buffer=False, page_checksum_verification=True)
        except (OSError, pa.ArrowException, UnicodeError) as error:
            if is_out_of_memory(error):
                raise
            reason = ascii(str(error).strip().partition("\n")[0][:200].rstrip("."))[1:-1]
            what = f"{location} is damaged, or is not a Parquet file"
            raise Unreadable(Problem(what, reason, "Write or copy it again.")) from error


def _saved_index(table: pa.Table) -> list[str]:
    with suppress(KeyError, TypeError, ValueError):
        index = json.loads(table.schema.metadata[b"pandas"])["index_columns"]
        return [name for name in index if isinstance(name, str)]
    return []
