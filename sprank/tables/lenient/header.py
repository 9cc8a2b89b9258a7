"""Find the header of a text table, and with it the delimiter."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from sprank.problems import Problem
from sprank.tables.lenient.names import TableSpec, name_key, names_endpoints
from sprank.tables.strict.text import TextRow, split_rows

HASHTAG = r"[ \t,;|]#[^\s#]"
"""Within a row. It shows that the file's ids may start with #."""

_ROWS_SEARCHED = 100
_Score = tuple[int, bool, bool, int]


class Header(NamedTuple):
    delimiter: str
    names: list[str]
    last_line: int
    roles: int
    """How many of the roles it fills. With none, it is only the likeliest row."""
    titles: int = 0
    """The rows above it that are no comments."""


def find_header(start: str, spec: TableSpec, delimiters: str = "") -> Header | None:
    """The row near the top that names the most roles. Rows above it are a title."""
    delimiters = delimiters or spec.format.delimiters
    found = [scored for own in delimiters for scored in _candidates(start, own, spec)]
    return max(found, key=lambda scored: scored[0])[1] if found else None


def comments_notice(spec: TableSpec, line: int, count: int) -> Problem:
    remedy = f"{spec.option('no-comments')} reads them as rows."
    return Problem("lines that could be rows are taken for comments", f"line {line}", remedy, count)


def looks_like_comment(row: TextRow) -> bool:
    """Among other cells, a hashtag may be an id, and `#` may head a column of row numbers."""
    if row.delimiter == " " or len(row.cells) == 1:
        return bool(re.match(r"#|```|%%|(%|//)( |$)", row.cells[0]))
    return row.cells[0].startswith("# ")


def _candidates(start: str, delimiter: str, spec: TableSpec) -> Iterator[tuple[_Score, Header]]:
    rows: list[TextRow] = []
    with suppress(csv.Error):  # a quote that never closes, under the wrong delimiter
        rows.extend(islice(split_rows(io.StringIO(start), delimiter), _ROWS_SEARCHED))
    alike_above = titles = 0
    for at, (above, row) in enumerate(zip([None, *rows], rows, strict=False)):
        is_comment = looks_like_comment(row)
        later = (other for other in rows[at + 1 :] if is_comment or not looks_like_comment(other))
        below = next(later, None)
        alike_above = alike_above + 1 if _continues(above, row) else 0
        titles += above is not None and not looks_like_comment(above)
        if alike_above > 1:  # data, whatever its words; one such row may group the columns
            continue
        names = row.cells[1:] if delimiter == " " and row.cells[0] in ("#", "%") else row.cells
        fits = below is None or len(below.cells) == len(names)
        roles = spec.roles_in(names) if fits or delimiter != " " else 0
        listing = _lists_roles(names, spec) or (delimiter == "\t" and len(names) > 2)
        is_prose = is_comment and not (fits and listing)
        if not is_prose and (roles >= min(2, len(spec.usual)) or not alike_above):
            score = (roles, len(names) > 1 and delimiter != " ", fits, -row.first_line)
            yield score, Header(delimiter, _fit_names(names, below), row.last_line, roles, titles)


def _continues(above: TextRow | None, row: TextRow) -> bool:
    """Whether a row comes right after one of its own shape."""
    if above is None or looks_like_comment(above):
        return False
    filled = [sum(bool(cell.strip()) for cell in own.cells) for own in (above, row)]
    return above.last_line + 1 == row.first_line and filled[0] == filled[1]


def _lists_roles(names: list[str], spec: TableSpec) -> bool:
    """Whether a comment is a header, as `# source target` is and `# source to target` is not."""
    each_once = sum(spec.roles_in([name]) for name in names) == spec.roles_in(names)
    starts_with_ids = spec.roles_in(names[:2]) == 2 or names_endpoints(names)
    return starts_with_ids and each_once and all(map(name_key, names))


def _fit_names(names: list[str], below: TextRow | None) -> list[str]:
    """Allow for a delimiter that ends only the header or the rows, and for a list of features."""
    if below is None:
        return names
    width, last = len(below.cells), names[-1].strip()
    if re.search("(?i)features|embedding|vector", last) and any(below.cells[len(names) :]):
        return [*names[:-1], *(f"{last}{at}" for at in range(1, width - len(names) + 2))]
    if any(map(str.strip, names[width:] + below.cells[len(names) :])):
        return names
    return (names + [""] * width)[:width]
