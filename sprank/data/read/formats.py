"""Open a file of any supported format as a Sheet. Its content tells the format, not its name."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import takewhile
from urllib.parse import unquote

import pyarrow as pa

from sprank.data.read.delimited import read_delimited
from sprank.data.read.names import Naming, plain
from sprank.data.read.parquet import is_parquet, read_parquet
from sprank.data.read.sheet import Sheet
from sprank.data.read.text import read_text
from sprank.files import Location

Partitions = tuple[tuple[str, str | None], ...]
"""The columns that a file's folders stand for, as in `query=007/`."""


def open_sheet(location: Location, naming: Naming, row_groups: range | None = None) -> Sheet:
    if is_parquet(location):
        return read_parquet(location, row_groups)
    return read_delimited(str(location), read_text(location), naming)


def partitions_of(folders: Iterable[str]) -> Partitions:
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
    return tuple(
        (unquote(key), None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value))
        for key, value in pairs
    )


def partitions_above(location: Location) -> Partitions:
    return partitions_of(takewhile(lambda name: "=" in name, location.path.split("/")[-2::-1]))


def with_partitions(sheet: Sheet, partitions: Partitions) -> Sheet:
    table, asides = sheet.table, dict(sheet.asides)
    for key, value in partitions:
        if plain(key) not in map(plain, table.column_names):
            table = table.append_column(key, pa.repeat(pa.scalar(value, pa.string()), len(table)))
            asides[key] = "a partition key"
    return replace(sheet, table=table, asides=asides)
