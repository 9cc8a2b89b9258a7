"""Text tables with a header. Arrow reads a regular one; Python's csv finds what is irregular."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sprank.tables import limits
from sprank.tables.cells import is_filled
from sprank.tables.header import Header, TextRow, records
from sprank.tables.problems import Problem
from sprank.tables.sheet import Sheet, Unreadable, check_size
from sprank.tables.text import as_array, line_at

_CLOSE_QUOTE = 'Close the quote, and write a quote inside a quoted cell as "".'


def read_delimited(name: str, text: bytes, header: Header) -> Sheet:
    check_size(name, 0, len(header.names))
    body = _Body(name, text, header)
    table, problems = body.read()
    table = _without(table, [""] * len(header.names))
    table = _without(table, [name.strip() for name in header.names])
    used = [at for at, name in enumerate(header.names) if name.strip() or is_filled(table[at])]
    return Sheet(name, table.select(used), body.place, header.delimiter, problems=problems)


class _Body:
    """The lines below the header."""

    def __init__(self, name: str, text: bytes, header: Header) -> None:
        self.name, self.text, self.header = name, text, header
        stream = io.BytesIO(text)
        self._start = sum(len(stream.readline()) for _ in range(header.last_line))
        self._array = as_array(memoryview(text)[self._start :])
        self._spaced = header.delimiter == " "
        self._delimiter = r" \t" if self._spaced else re.escape(header.delimiter)

    def read(self) -> tuple[pa.Table, tuple[Problem, ...]]:
        quotes_after_spaces = self._quoted and self._matches(rf'(^|[\n{self._delimiter}]) +"')
        if not self._spaced and not quotes_after_spaces:
            with suppress(pa.ArrowInvalid):
                return self._read_regular(), ()
        return self._read_irregular()

    def place(self, row: int) -> str:
        return f"line {self._lines[row]}"

    def _read_regular(self) -> pa.Table:
        names = [str(at) for at in range(len(self.header.names))]
        return pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(self.text).slice(self._start)),
            pyarrow.csv.ReadOptions(column_names=names, block_size=4 * limits.LINE_BYTES),
            pyarrow.csv.ParseOptions(
                delimiter=self.header.delimiter,
                quote_char=self._quoted and '"',
                newlines_in_values=self._quoted,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        ).rename_columns(self.header.names)

    def _read_irregular(self) -> tuple[pa.Table, tuple[Problem, ...]]:
        columns: list[list[str]] = [[] for _ in self.header.names]
        ragged = []
        for row in self._records():
            if len(row.cells) == len(columns):
                for column, cell in zip(columns, row.cells, strict=True):
                    column.append(cell)
            elif not row.is_comment:
                ragged.append((row.first_line, len(row.cells)))
        table = pa.table([pa.array(cells, pa.string()) for cells in columns], self.header.names)
        return table, (self._ragged(*ragged[0], len(ragged)),) if ragged else ()

    def _ragged(self, line: int, cells: int, count: int) -> Problem:
        what = f"{self.name} has rows without the {len(self.header.names)} cells of its header"
        remedy = f"Give each row every cell, and quote a cell that holds {self.header.delimiter!r}."
        return Problem(what, f"line {line} has {cells}", remedy, count)

    def _records(self) -> Iterator[TextRow]:
        stream = io.BytesIO(self.text)
        stream.seek(self._start)
        above = self.header.last_line
        try:
            for row in records(map(bytes.decode, stream), self.header.delimiter, self._quoted):
                if not (row.is_comment and self._spaced):
                    yield row._replace(first_line=above + row.first_line)
        except csv.Error as error:
            what = f"{self.name} has a cell of more than {limits.LINE_BYTES:,} bytes, the limit"
            raise Unreadable(Problem(what, remedy=_CLOSE_QUOTE)) from error

    @cached_property
    def _lines(self) -> list[int]:
        """The line of each row of the table. Only a message needs it."""
        names = [name.strip() for name in self.header.names]
        rows = (row for row in self._records() if len(row.cells) == len(names))
        return [row.first_line for row in rows if [cell.strip() for cell in row.cells] != names]

    @cached_property
    def _quoted(self) -> bool:
        """Whether quotes enclose cells. A stray one would swallow the rows that follow it."""
        if self.text.find(b'"', self._start) < 0:
            return False
        ends = rf"\n{self._delimiter}"
        cell = rf' *(?:"(?:[^"]|"")*" *|[^" {ends}][^{ends}]*)?'
        sound = rf"^(?:{cell}[{ends}])*"
        if self._matches(rf"{sound}{cell}$"):
            return True
        if self.header.delimiter == "\t":  # many writers of TSV do not quote at all
            return False
        rest = pc.replace_substring_regex(self._array, sound, "", max_replacements=1)
        line = line_at(self.text, len(self.text) - pc.binary_length(rest)[0].as_py())
        what = f"{self.name} has a quote that does not close at the end of its cell"
        raise Unreadable(Problem(what, f"line {line}", _CLOSE_QUOTE))

    def _matches(self, pattern: str) -> bool:
        return bool(pc.match_substring_regex(self._array, pattern)[0].as_py())


def _without(table: pa.Table, cells: list[str]) -> pa.Table:
    """Drop the rows that hold just these cells: blank ones, or the header of a joined file."""
    same = True
    for column, cell in zip(table.columns, cells, strict=True):
        same = pc.and_(same, pc.equal(pc.utf8_trim_whitespace(column), cell))
        if not pc.any(same).as_py():
            return table
    return table.filter(pc.invert(same))
