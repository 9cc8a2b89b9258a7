"""Text tables with a header. Arrow reads a regular one; Python's csv finds what is irregular."""

import csv
import io
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain, repeat

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from sprank.problems import Problem
from sprank.tables import limits
from sprank.tables.cells import is_filled
from sprank.tables.header import HASHTAG, Header, TextRow, records, taken_for_comments
from sprank.tables.names import Naming
from sprank.tables.numbers import count
from sprank.tables.quotes import CLOSE_QUOTE, Quoting, matches, unquoted
from sprank.tables.sheet import Sheet, Unreadable, check_size
from sprank.wording import counted


def read_delimited(name: str, text: bytes, header: Header, naming: Naming) -> Sheet:
    check_size(name, 0, len(header.names))
    body = _Body(name, text, header, naming)
    table, problems = body.read()
    filled = _without(table, [""] * len(header.names))
    table, notices = _without(filled, [name.strip() for name in header.names]), body.notices
    if repeats := len(filled) - len(table):
        notices.append(Problem(f"rows that repeat the header are left out: {repeats:,}"))
    if header.titles:
        what = f"the header is taken to be line {header.last_line}, below a title of"
        remedy = f"{naming.option('headerless')} reads every line as a row."
        notices.append(Problem(f"{what} {counted(header.titles, 'row')}", "", remedy))
    if not naming.format.comments and (odd := count(pc.starts_with(table[0], "# "))):
        remedy = f"{naming.option('comments')} leaves them out."
        notices.append(
            Problem(f"lines that could be comments are read as rows: {odd:,}", "", remedy)
        )
    used = [at for at, name in enumerate(header.names) if name.strip() or is_filled(table[at])]
    form = f"header in line {header.last_line}, {naming.format.word_for(header.delimiter)}"
    sheet = Sheet(name, table.select(used), body.place, header.delimiter, problems=problems)
    return replace(sheet, form=form, notices=tuple(notices))


class _Body:
    """The lines below the header."""

    def __init__(self, name: str, text: bytes, header: Header, naming: Naming) -> None:
        self.name, self.header, self.naming = name, header, naming
        stream = io.BytesIO(text)
        start = sum(len(stream.readline()) for _ in range(header.last_line))
        self._spaced, self._width = header.delimiter == " ", len(header.names)
        self._least = 2 if naming.table == "log" and not self._spaced else self._width
        """A log's row may stop after its last filled cell."""
        self._quoting = Quoting(name, text, start, header.delimiter, naming)
        self._text, self._quoted = self._quoting.text, self._quoting.encloses
        self.notices = self._quoting.notices

    def read(self) -> tuple[pa.Table, tuple[Problem, ...]]:
        if self._quoting.is_in_doubt:
            self._refuse_swallowed_rows()
        table, problems = self._read()
        if self._quoting.is_loose:
            table = pa.table(list(map(unquoted, table.columns)), table.column_names)
        return table, problems

    def place(self, row: int) -> str:
        return f"line {self._lines[row]}"

    def _read(self) -> tuple[pa.Table, tuple[Problem, ...]]:
        if not (self._spaced or self._quoting.is_padded or self.naming.format.comments):
            with suppress(pa.ArrowInvalid):
                return self._read_regular(), ()
        return self._read_irregular()

    def _read_regular(self) -> pa.Table:
        names = [str(at) for at in range(len(self.header.names))]
        return pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(self._text)),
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
        ragged, short, comments = [], [], []
        for row in self._records():
            if self._is_row(row):
                for column, cell in zip(columns, chain(row.cells, repeat("")), strict=False):
                    column.append(cell)
                if len(row.cells) < self._width:
                    short.append(row.first_line)
            elif not self._is_comment(row):
                ragged.append((row.first_line, len(row.cells)))
            elif len(row.cells) == self._width and not self.naming.format.comments:
                comments.append(row.first_line)
        if short:
            what = "rows that stop early are taken to end in empty cells"
            self.notices.append(Problem(what, f"line {short[0]}", count=len(short)))
        if comments:
            self.notices.append(taken_for_comments(self.naming, comments[0], len(comments)))
        table = pa.table([pa.array(cells, pa.string()) for cells in columns], self.header.names)
        return table, (self._ragged(*ragged[0], len(ragged)),) if ragged else ()

    def _ragged(self, line: int, cells: int, count: int) -> Problem:
        model = "header" if self.header.roles else "first row"
        what = f"{self.name} has rows without the {self._width} cells of its {model}"
        remedy = f"Give each row every cell, and quote a cell that holds {self.header.delimiter!r}."
        if cells > self._width:
            remedy += " If the last name stands for several cells, write a name for each."
        return Problem(what, f"line {line} has {cells}", remedy, count)

    def _is_row(self, row: TextRow) -> bool:
        return self._fits(len(row.cells)) and not self._is_comment(row)

    def _fits(self, cells: int) -> bool:
        return cells == self._width or self._least <= cells < self._width

    def _is_comment(self, row: TextRow) -> bool:
        if said := self.naming.format.comments:
            return said == "comments" and (row.is_comment or row.cells[0].startswith("#"))
        if not row.is_comment or len(row.cells) != self._width:
            return row.is_comment
        return self._spaced and not (row.cells[0].strip("#%/") and self._has_hashtags)

    @cached_property
    def _has_hashtags(self) -> bool:
        return matches(self._text, rf"(?m)^[^#\n].*{HASHTAG}")

    def _refuse_swallowed_rows(self) -> None:
        """Two stray quotes look like one cell of several lines, each of which could be a row."""
        delimiter, first = self.header.delimiter, None
        for row in self._records():
            if long := [cell for cell in row.cells if "\n" in cell]:
                lines = filter(str.strip, delimiter.join(row.cells).split("\n"))
                fit = all(self._fits(line.count(delimiter) + 1) for line in lines)
                if not (fit and delimiter in long[0]):
                    return
                first = first or row.first_line
        if first:
            what = f"{self.name} has a quote that is stray, or else opens a cell of several lines"
            remedy = f"Give {self.naming.option('unquoted')} or {self.naming.option('quoted')}."
            raise Unreadable(what, f"line {first}", remedy)

    def _records(self) -> Iterator[TextRow]:
        lines, above = map(bytes.decode, io.BytesIO(self._text)), self.header.last_line
        try:
            for row in records(lines, self.header.delimiter, self._quoted):
                yield row._replace(first_line=above + row.first_line)
        except csv.Error as error:
            what = f"{self.name} has a cell of more than {limits.LINE_BYTES:,} bytes, the limit"
            raise Unreadable(what, remedy=CLOSE_QUOTE) from error

    @cached_property
    def _lines(self) -> list[int]:
        """The line of each row of the table. Only a message needs it."""
        names = [name.strip() for name in self.header.names]
        rows = filter(self._is_row, self._records())
        return [row.first_line for row in rows if [cell.strip() for cell in row.cells] != names]


def _without(table: pa.Table, cells: list[str]) -> pa.Table:
    """Drop the rows that hold just these cells: blank ones, or the header of a joined file."""
    same = True
    for column, cell in zip(table.columns, cells, strict=True):
        same = pc.and_(same, pc.equal(pc.utf8_trim_whitespace(column), cell))
        if not pc.any(same).as_py():
            return table
    return table.filter(pc.invert(same))
