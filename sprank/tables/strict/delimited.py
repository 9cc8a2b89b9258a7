"""Delimited text in a known dialect: as a table by Arrow, or row by row with line numbers."""

import csv
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import pyarrow as pa
import pyarrow.csv

from sprank.tables import limits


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
