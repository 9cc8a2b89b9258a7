"""What the first lines of a file without a header suggest: its comments, delimiter and format."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc

from sprank.problems import Problem
from sprank.spelling import NAME, option
from sprank.tables.header import HASHTAG, comments_notice
from sprank.tables.names import Naming
from sprank.tables.sheet import Unreadable, shown
from sprank.tables.strict.delimited import split_rows
from sprank.tables.strict.lines import RUN_FIELDS, Lines

NUMBER = r"[+-]?[\d.,]*\d[\d.,]*(?:[eE][+-]?\d+)?"
TIME = r"[1-9]\d{8,18}(\.\d+)?|\d\.\d+[eE]\+(09|1\d)|\d{4}-\d\d-\d\d.*"
QRELS = rf"\S+\s+[Qq]?\d[\d.]*\s+\S+\s+{NUMBER}"
RUN = rf"{QRELS}\s+\S+\s+\S.*"
PLAIN_TREC = r"\S+\s+[Qq]?0\s.*"
"""With the usual filler as its second field, which leaves no doubt."""
ATTRIBUTES = r"""[\s,;|](?P<all>\{(?:['"].*)?\})$"""
"""What networkx writes after an edge, or the same as JSON."""
TRAILING_COMMENT = r"\s#\s.*"
_TREC_TABLES = "nodes", "seeds", "labels", "ranking"

_COMMENT = r"^(#+(\s|$)|%(\s|%|$)|//(\s|$)|```)"
_MARKED = rf"^#|{_COMMENT}"
_OUR_RUN = r"^#\S*\sQ0(\s\S+){3}\ssprank$"
_SAMPLE_LINES = 1000


def first_lines(start: str, comments: str | None = None) -> list[str]:
    """Those that hold data, from which the format is detected."""
    lines = re.split(r"\r\n?|\n", start, maxsplit=_SAMPLE_LINES)[:_SAMPLE_LINES]
    filled = [line.strip(" ") for line in lines if line.strip().strip(",;")]
    if comments == "no-comments":
        return filled
    for comment in (_MARKED, _COMMENT):  # where every line has a #, it belongs to the ids
        if rows := [line for line in filled if not re.match(comment, line.lstrip())]:
            return rows
    return []


def looks_like(pattern: str, lines: Sequence[str]) -> bool:
    """Whether the first line and most of the next have this form. A title alone may have it."""
    stripped = pa.array([line.strip() for line in lines[:20]], pa.string())
    fits = pc.match_substring_regex(stripped, f"^{pattern}$")
    return len(fits) > 0 and bool(fits[0].as_py() and 2 * fits.true_count >= len(fits))


def drop_comments(lines: Lines, text: bytes, naming: Naming, row_pattern: str) -> list[Problem]:
    """A line with the pattern of a row may be one despite a first #. A notice counts the doubts."""
    if naming.format.comments == "no-comments" or not any(mark in text for mark in b"#%/`"):
        return []
    comments, notices = lines.matches(_MARKED), []
    if comments.true_count and not naming.format.comments:
        like_rows = lines.matches(f"^{row_pattern}$")
        others = lines.texts.filter(pc.invert(comments))
        if not len(others) or pc.match_substring_regex(others, HASHTAG).true_count:
            comments = pc.and_not(comments, pc.and_not(like_rows, lines.matches(_COMMENT)))
        comments = pc.and_not(comments, lines.matches(_OUR_RUN))
        if count := (doubtful := pc.and_(comments, like_rows)).true_count:
            first = lines.number(pc.index(doubtful, True).as_py())
            notices.append(comments_notice(naming, first, count))
    lines.drop(comments)
    return notices


def refuse_shifted_fields(run: Lines) -> None:
    """A TREC run may have further fields, but so has a line with a space in an id."""
    shifted = pc.and_not(run.matches(r"^(\S+\s+){6}"), run.matches(rf"^{QRELS}\s+{NUMBER}\s"))
    if run.matches(rf"^(\S+\s+){{5}}{NUMBER}(\s|$)").false_count:  # some tag is a word
        shifted = pc.or_(shifted, run.matches(rf"^(\S+\s+){{5}}{NUMBER}\s"))
    run.refuse(shifted, "lines with a space in an id", f"Write each as `{' '.join(RUN_FIELDS)}`.")


@dataclass(frozen=True)
class Sample:
    """The first rows under one delimiter."""

    delimiter: str
    rows: list[list[str]]

    @classmethod
    def of(cls, lines: list[str], delimiter: str, quoted: bool = True) -> "Sample":
        rows, bare = [[""]], (line.rstrip() for line in lines)
        with suppress(csv.Error):
            rows = [row.cells for row in split_rows(bare, delimiter, quoted)] or rows
        if quoted and delimiter in "\t " and len(rows[0]) < 2:  # a stray quote
            return cls.of(lines, delimiter, quoted=False)
        return cls(delimiter, [[cell.strip() for cell in row] for row in rows])

    @property
    def width(self) -> int:
        return len(self.rows[0])

    @cached_property
    def columns(self) -> list[list[str]]:
        return [[row[at] for row in self.rows if at < len(row)] for at in range(self.width)]

    @cached_property
    def kinds(self) -> list[str]:
        return [_kind(cells) for cells in self.columns]

    @property
    def is_rectangular(self) -> bool:
        return all(len(row) == self.width for row in self.rows)

    @property
    def may_be_adjacency(self) -> bool:
        """Whether rows differ in length, by more than a slip, and each has its own id."""
        lengths = Counter(map(len, self.rows))
        varies = 3 * max(lengths.values()) <= 2 * len(self.rows) and max(lengths) + len(lengths) > 5
        return varies and len(set(self.columns[0])) == len(self.rows)

    def shares_ids(self, one: int, other: int) -> bool:
        return not set(self.columns[one]).isdisjoint(self.columns[other])

    @property
    def has_third_id(self) -> bool:
        """As `query source target` and `head relation tail` have, where any two may be the ends."""
        texts = [at for at in range(2, self.width) if self.kinds[at] == "text"]
        if any(self.shares_ids(end, at) for at in texts for end in (0, 1)):
            return True
        if self.kinds[:3] == ["number", "text", "number"] and "".join(self.columns[2]).isdecimal():
            return len(set(self.columns[2])) >= len(set(self.columns[1]))  # relations are few
        varied = any(2 * len(set(self.columns[at])) > len(self.rows) for at in texts)
        return not self.shares_ids(0, 1) and (varied or (self.width > 3 and self.shares_ids(1, 2)))

    @property
    def starts_with_data(self) -> bool | None:
        """False if the first row is a header, and None if nothing tells."""
        first, below = self.rows[0], {cell for row in self.rows[1:] for cell in row}
        if any(_kind([cell]) != "text" for cell in first) or below.intersection(first[:2]) - {""}:
            return True
        under = (cells[1:] for cells in self.columns if cells[1:])
        return False if any(all(_kind([c]) != "text" for c in cells) for cells in under) else None


def _kind(cells: list[str]) -> str:
    if all(re.fullmatch(TIME, cell) for cell in cells):
        return "time"
    return "number" if any(len(c) < 50 and re.fullmatch(NUMBER, c) for c in cells) else "text"


def best_sample(name: str, lines: list[str], naming: Naming) -> Sample:
    """The best delimiter splits all lines alike. In an edge list, targets recur as sources."""

    def score(sample: Sample) -> tuple[bool, ...]:
        spaced = sample.delimiter == " "
        if sample.width < 2 or (spaced and re.search(r"[,;|] ", lines[0]) and "\t" not in lines[0]):
            return (False,)
        if re.fullmatch(r"\([^)]*", sample.rows[0][0]):  # a piece of a tuple, as in `(0, 1)`
            return (False,)
        fits = is_edges and "text" not in sample.kinds[2:]
        recurs = is_edges and sample.shares_ids(0, 1)
        has_numeric_ids = sample.kinds[:2] == ["number"] * 2
        return True, sample.is_rectangular, recurs, fits or not spaced, has_numeric_ids

    is_edges, quoted = "source" in naming.usual, naming.format.quotes != "unquoted"
    if is_edges and naming.format.comments != "no-comments":
        lines = [re.sub(TRAILING_COMMENT, "", line) for line in lines]
    if is_edges:
        lines = [re.sub(ATTRIBUTES, "", line.rstrip()) for line in lines]
    order = sorted(naming.format.delimiters, key=lambda delimiter: delimiter != "\t")
    samples = [Sample.of(lines, delimiter, quoted) for delimiter in order]
    best, *tied = (sample for sample in samples if score(sample) == max(map(score, samples)))
    spaced = next((sample for sample in tied if sample.delimiter == " "), best)
    if spaced.rows == best.rows or best.width < 2:
        return best
    if spaced.width > best.width or best.delimiter == "\t" or not best.is_rectangular:
        return spaced
    options = naming.option(*(naming.format.word_for(s.delimiter) for s in (best, spaced)))
    what = f"{name} can be cut at spaces or at {best.delimiter!r}"
    raise Unreadable(what, shown(lines[0]), f"Give {options}.")


def trec_layout(lines: list[str], naming: Naming) -> str | None:
    """`qrels` or `run`, if the lines have that form and no likelier one."""
    layout, pattern = _trec_format(naming)
    if naming.table not in _TREC_TABLES or not looks_like(pattern, lines):
        return None
    if naming.positions.keys() - naming.shared:
        return None
    sample = Sample.of(lines, " ", quoted=False)
    if layout == "qrels" and sample.kinds[3:] == ["time"]:
        return None
    if all(re.fullmatch(PLAIN_TREC, line.strip()) for line in lines[:20]):
        return layout
    if layout == "run" and sample.kinds[5:] == ["text"]:
        return layout
    if naming.positions or sample.width != {"qrels": 4, "run": 6}[layout]:
        return layout if sample.width == 4 and sample.kinds[2] == "text" else None
    if len(set(sample.columns[1])) == 1:  # a filler, though not the usual one
        return layout
    rounds, nodes, grades = (max(len(c.split(".")[0]) for c in own) for own in sample.columns[1:4])
    has_ids = nodes >= max(rounds, grades) or sample.kinds[2] == "text"
    return layout if layout == "qrels" and has_ids else None


def _trec_format(naming: Naming) -> tuple[str, str]:
    return ("qrels", QRELS) if naming.table == "labels" else ("run", RUN)


def no_header_error(name: str, sample: Sample, naming: Naming) -> Unreadable:
    first, *_ = roles = list(naming.usual)
    known = "" if sample.starts_with_data else " with a usual name"
    how = f"by position, as in {option('columns', {first: 1})}"
    if not sample.starts_with_data:
        how = f"by name, as in {option('columns', {first: NAME})}, or {how}"
    remedy = f"Add one, or give the columns of its roles ({', '.join(roles)}) {how}."
    layout, pattern = _trec_format(naming)
    if naming.table in _TREC_TABLES and re.fullmatch(pattern, " ".join(sample.rows[0])):
        remedy += f" If it is in TREC's format, give {naming.option(layout)}."
    example = f"it starts with {', '.join(map(shown, sample.rows[0][:6]))}"
    return Unreadable(f"{name} has no header{known}", example, remedy)
