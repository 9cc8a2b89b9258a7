"""Open a file of any supported format as a Sheet. Its content tells the format, not its name."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import takewhile
from urllib.parse import unquote

import pyarrow as pa

from sprank.storage import Location
from sprank.tables import headerless, letor, limits
from sprank.tables.delimited import read_delimited
from sprank.tables.header import find_header
from sprank.tables.headerless import Lines, looks_like
from sprank.tables.names import Naming, plain
from sprank.tables.parquet import is_parquet, read_parquet
from sprank.tables.problems import Problem
from sprank.tables.sheet import Sheet, Unreadable
from sprank.tables.source import Kind
from sprank.tables.text import read_text

Partitions = tuple[tuple[str, str | None], ...]
"""The columns that a file's folders stand for, as in `query=007/`."""

_JSON = re.compile(r'\s*(\[\s*)?\{\s*"')
_FORMATS = {
    "nodes": {letor.LETOR: letor.read_letor, headerless.RUN: headerless.read_trec_run},
    "seeds": {headerless.RUN: headerless.read_trec_run},
    "labels": {letor.LETOR: letor.read_letor_labels, headerless.QRELS: headerless.read_qrels},
}


def open_sheet(
    location: Location, naming: Naming, kind: Kind | None = None, row_groups: range | None = None
) -> Sheet:
    """Open Parquet, a text table with a header, or a format of the field that can hold `kind`."""
    if is_parquet(location):
        return read_parquet(location, row_groups)
    name, text, stored = str(location), read_text(location), location.info().size
    start = text[: 2 * limits.LINE_BYTES].decode(errors="ignore")
    if _JSON.match(start):
        raise Unreadable(Problem(f"{name} is JSON", remedy="Save the table as Parquet or CSV."))
    for pattern, read in _FORMATS.get(kind or "", {}).items():
        if looks_like(pattern, start):
            return read(Lines(name, text, stored))
    header = find_header(start, naming)
    if header and header.roles:
        return read_delimited(name, text, header)
    if kind == "edges" and (edges := headerless.read_edge_list(Lines(name, text, stored))):
        return edges
    if header is None:
        raise Unreadable(Problem(f"{name} is empty", remedy="Write or copy it again."))
    names = header.names[: limits.FEATURES]
    return Sheet(name, pa.table([pa.nulls(0)] * len(names), names), str)  # for the message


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
