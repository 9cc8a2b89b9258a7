"""Delimited text as people save it: with any quoting, comments, short rows or repeated headers."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import chain, repeat

import pyarrow as pa
import pyarrow.compute as pc

from sprank.problems import Problem
from sprank.tables import limits
from sprank.tables.lenient.header import HASHTAG, Header, comments_notice, looks_like_comment
from sprank.tables.lenient.names import TableSpec
from sprank.tables.lenient.numbers import count
from sprank.tables.strict.cells import is_filled
from sprank.tables.strict.raw import RawTable, Unreadable, check_size
from sprank.tables.strict.text import TextRow, as_array, read_csv, split_rows
from sprank.wording import counted

_CLOSE_QUOTE = 'Close the quote, and write a quote inside a quoted cell as "".'
_DOUBLED = r'"(?:[^"]|"")*"'
_ON_ONE_LINE = r'"(?:[^"\n]|"")*"'
_ESCAPED = r'"(?:[^"\\]|\\[\s\S])*"'
"""Spark writes a quote inside a cell as \\", and a backslash as two."""


def read_delimited(name: str, text: bytes, header: Header, spec: TableSpec) -> RawTable:
    check_size(name, 0, len(header.names))
    body = _Body(name, text, header, spec)
    filled = _without_rows(body.read(), [""] * len(header.names))
    table, notices = _without_rows(filled, [name.strip() for name in header.names]), body.notices
    if repeats := len(filled) - len(table):
        notices.append(Problem(f"rows that repeat the header are left out: {repeats:,}"))
    if header.titles:
        title = counted(header.titles, "row")
        what = f"the header is taken to be line {header.last_line}, below a title of {title}"
        notices.append(spec.notice(what, "{} reads every line as a row.", "headerless"))
    if not spec.format.comments and (odd := count(pc.starts_with(table[0], "# "))):
        what = f"lines that could be comments are read as rows: {odd:,}"
        notices.append(spec.notice(what, "{} leaves them out.", "comments"))
    used = [at for at, name in enumerate(header.names) if name.strip() or is_filled(table[at])]
    form = f"header in line {header.last_line}, {spec.format.name_of(header.delimiter)}"
    table, delimiter = table.select(used), header.delimiter
    return RawTable(
        name, table, body.locate, form, delimiter, problems=body.problems, notices=notices
    )


def unquoted(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Without the quotes around a whole cell, so that an id is the same in any file."""
    inner = pc.utf8_slice_codeunits(pc.utf8_trim(cells, " "), 1, -1)
    enclosed = pc.match_substring_regex(cells, rf"^ *{_DOUBLED} *$")
    return pc.if_else(enclosed, pc.replace_substring(inner, '""', '"'), cells)


def quotes_notice(spec: TableSpec) -> Problem:
    return spec.notice("quotes around a cell are removed", "{} keeps them.", "unquoted")


class _Body:
    """The lines below the header. Arrow reads regular ones, and Python's csv any others."""

    def __init__(self, name: str, text: bytes, header: Header, spec: TableSpec) -> None:
        self.name, self.header, self.spec = name, header, spec
        self.notices, self.problems = list[Problem](), list[Problem]()
        stream = io.BytesIO(text)
        start = sum(len(stream.readline()) for _ in range(header.last_line))
        self._text: bytes | memoryview = memoryview(text)[start:]
        self._spaced, self._width = header.delimiter == " ", len(header.names)
        self._ends = r"\n \t" if self._spaced else rf"\n{re.escape(header.delimiter)}"
        self._min_cells = 2 if spec.table == "log" and not self._spaced else self._width
        """A log's row may stop after its last filled cell."""
        self._has_quotes = spec.format.quotes != "unquoted" and text.find(b'"', start) >= 0
        self._quoted = self._has_quotes and self._detect_quoting(text.find(b"\\", start) >= 0)

    def read(self) -> pa.Table:
        table, is_padded = None, self._quoted and self._contains(rf'(^|[{self._ends}]) +"')
        if not (self._spaced or is_padded or self.spec.format.comments):
            with suppress(pa.ArrowInvalid):
                table = read_csv(self._text, self.header.names, self.header.delimiter, self._quoted)
        if table is None:
            table = self._read_irregular()
        if self._has_quotes and not self._quoted:
            return pa.table(list(map(unquoted, table.columns)), table.column_names)
        return table

    def locate(self, row: int) -> str:
        return f"line {self._line_numbers[row]}"

    def _detect_quoting(self, has_backslash: bool) -> bool:
        """Whether quotes can hold delimiters and line ends. Spark's escapes are rewritten."""
        stated, is_tsv = self.spec.format.quotes, self.header.delimiter == "\t"
        if stated == "escaped" or (not stated and has_backslash and self._is_escaped()):
            self._text = re.sub(_ESCAPED.encode(), _doubled, self._text)
        on_one_line = self._consists_of(_ON_ONE_LINE)
        if on_one_line or self._consists_of(_DOUBLED):
            if not (on_one_line or stated):
                self._refuse_swallowed_rows()
            if is_tsv and not stated and self._contains(r'(^|[\n\t])"'):
                self.notices.append(quotes_notice(self.spec))
            return True
        if is_tsv and not stated:  # many writers of TSV do not quote at all
            self._note("quotes are kept, except around a whole cell", "unquoted")
            return False
        valid = rf"^(?:{self._cell(_DOUBLED)}[{self._ends}])*"
        rest = pc.replace_substring_regex(as_array(self._text), valid, "", max_replacements=1)
        above = bytes(self._text).count(b"\n") - rest[0].as_py().count("\n")
        what = f"{self.name} has a quote that does not close at the end of its cell"
        remedy = f"{_CLOSE_QUOTE} Or give {self.spec.option('unquoted')}."
        raise Unreadable(what, f"line {self.header.last_line + above + 1}", remedy)

    def _is_escaped(self) -> bool:
        """Only where the usual dialect does not fit."""
        if not self._consists_of(_ESCAPED, strays=False):
            return False
        if not self._consists_of(_DOUBLED, strays=False):
            self._note("a backslash is taken to escape a quote, as in Spark", "quoted")
            return True
        if self._contains(r'^[^"]*("[^"]*"[^"]*)*"[^"]*\\[\\"]'):
            self._note("backslashes within quotes are kept, though Spark doubles them", "escaped")
        return False

    def _refuse_swallowed_rows(self) -> None:
        """Two stray quotes look like one cell of several lines, each of which could be a row."""
        delimiter, first = self.header.delimiter, None
        for row in self._rows(quoted=True):
            if long := [cell for cell in row.cells if "\n" in cell]:
                lines = filter(str.strip, delimiter.join(row.cells).split("\n"))
                fit = all(self._fits(line.count(delimiter) + 1) for line in lines)
                if not (fit and delimiter in long[0]):
                    return
                first = first or row.first_line
        if first:
            what = f"{self.name} has a quote that is stray, or else opens a cell of several lines"
            remedy = f"Give {self.spec.option('unquoted', 'quoted')}."
            raise Unreadable(what, f"line {first}", remedy)

    def _cell(self, quoted: str, strays: bool = True) -> str:
        """A pattern. With `strays`, a cell that does not start with a quote may hold some."""
        barred = self._ends if strays else f'{self._ends}"'
        return rf' *(?:{quoted} *|[^" {self._ends}][^{barred}]*)?'

    def _consists_of(self, quoted: str, strays: bool = True) -> bool:
        cell = self._cell(quoted, strays)
        return self._contains(rf"^(?:{cell}[{self._ends}])*{cell}$")

    def _contains(self, pattern: str) -> bool:
        return pc.match_substring_regex(as_array(self._text), pattern)[0].as_py()

    def _note(self, what: str, word: str) -> None:
        self.notices.append(self.spec.notice(what, "If not, give {}.", word))

    def _read_irregular(self) -> pa.Table:
        columns: list[list[str]] = [[] for _ in self.header.names]
        ragged, short, comments = [], [], []
        for row in self._rows(self._quoted):
            if self._is_comment(row):
                if len(row.cells) == self._width and not self.spec.format.comments:
                    comments.append(row.first_line)
            elif self._fits(len(row.cells)):
                for column, cell in zip(columns, chain(row.cells, repeat("")), strict=False):
                    column.append(cell)
                if len(row.cells) < self._width:
                    short.append(row.first_line)
            else:
                ragged.append((row.first_line, len(row.cells)))
        if short:
            what = "rows that stop early are taken to end in empty cells"
            self.notices.append(Problem(what, f"line {short[0]}", count=len(short)))
        if comments:
            self.notices.append(comments_notice(self.spec, comments[0], len(comments)))
        if ragged:
            self.problems.append(self._ragged(*ragged[0], len(ragged)))
        return pa.table([pa.array(cells, pa.string()) for cells in columns], self.header.names)

    def _ragged(self, line: int, cells: int, count: int) -> Problem:
        model = "header" if self.header.roles else "first row"
        what = f"{self.name} has rows without the {self._width} cells of its {model}"
        remedy = f"Give each row every cell, and quote a cell that holds {self.header.delimiter!r}."
        if cells > self._width:
            remedy += " If the last name stands for several cells, write a name for each."
        return Problem(what, f"line {line} has {cells}", remedy, count)

    def _fits(self, cells: int) -> bool:
        return cells == self._width or self._min_cells <= cells < self._width

    def _is_comment(self, row: TextRow) -> bool:
        is_marked = looks_like_comment(row)
        if stated := self.spec.format.comments:
            return stated == "comments" and (is_marked or row.cells[0].startswith("#"))
        if not is_marked or len(row.cells) != self._width:
            return is_marked
        return self._spaced and not (row.cells[0].strip("#%/") and self._has_hashtags)

    @cached_property
    def _has_hashtags(self) -> bool:
        return self._contains(rf"(?m)^[^#\n].*{HASHTAG}")

    def _rows(self, quoted: bool) -> Iterator[TextRow]:
        lines = map(bytes.decode, io.BytesIO(self._text))
        try:
            yield from split_rows(lines, self.header.delimiter, quoted, self.header.last_line)
        except csv.Error as error:
            what = f"{self.name} has a cell of more than {limits.LINE_BYTES:,} bytes, the limit"
            raise Unreadable(what, remedy=_CLOSE_QUOTE) from error

    @cached_property
    def _line_numbers(self) -> list[int]:
        """Of each row of the table. Only a message needs them."""
        names = [name.strip() for name in self.header.names]
        rows = (row for row in self._rows(self._quoted) if not self._is_comment(row))
        rows = (row for row in rows if self._fits(len(row.cells)))
        return [row.first_line for row in rows if [cell.strip() for cell in row.cells] != names]


def _doubled(cell: re.Match[bytes]) -> bytes:
    return re.sub(rb'\\([\\"])', lambda found: found[1].replace(b'"', b'""'), cell[0])


def _without_rows(table: pa.Table, cells: list[str]) -> pa.Table:
    """Drop the rows that hold just these cells: blank ones, or the header of a joined file."""
    same = True
    for column, cell in zip(table.columns, cells, strict=True):
        same = pc.and_(same, pc.equal(pc.utf8_trim_whitespace(column), cell))
        if not pc.any(same).as_py():
            return table
    return table.filter(pc.invert(same))
