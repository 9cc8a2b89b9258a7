"""Tables without a header, such as edge lists: their comments, delimiter, format and roles."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import pyarrow as pa
import pyarrow.compute as pc

from sprank.messages import NAME, POSITION, option, phrase
from sprank.problems import Problem
from sprank.tables.lenient.delimited import quotes_notice, read_delimited, unquoted
from sprank.tables.lenient.header import HASHTAG, Header, comments_notice
from sprank.tables.lenient.names import TableSpec
from sprank.tables.strict.formats import RUN_FIELDS, Lines
from sprank.tables.strict.raw import RawTable, Unreadable, check_size
from sprank.tables.strict.text import split_rows
from sprank.wording import quote

NUMBER = r"[+-]?[\d.,]*\d[\d.,]*(?:[eE][+-]?\d+)?"
TIME = r"[1-9]\d{8,18}(\.\d+)?|\d\.\d+[eE]\+(09|1\d)|\d{4}-\d\d-\d\d.*"
QRELS = rf"\S+\s+[Qq]?\d[\d.]*\s+\S+\s+{NUMBER}"
RUN = rf"{QRELS}\s+\S+\s+\S.*"
LETOR = r"\S+\s+qid:.*"
PLAIN_TREC = r"\S+\s+[Qq]?0\s.*"
"""With the usual filler as its second field, which leaves no doubt."""
ATTRIBUTES = r"""[\s,;|](?P<all>\{(?:['"].*)?\})$"""
"""What networkx writes after an edge, or the same as JSON."""
TRAILING_COMMENT = r"\s#\s.*"
_TREC_TABLES = "nodes", "seeds", "labels", "candidates", "ranking"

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


def drop_comments(lines: Lines, text: bytes, spec: TableSpec, row_pattern: str) -> list[Problem]:
    """A line with the pattern of a row may be one despite a first #. A notice counts the doubts."""
    if spec.format.comments == "no-comments" or not any(mark in text for mark in b"#%/`"):
        return []
    comments, notices = lines.matches(_MARKED), []
    if comments.true_count and not spec.format.comments:
        like_rows = lines.matches(f"^{row_pattern}$")
        others = lines.texts.filter(pc.invert(comments))
        if not len(others) or pc.match_substring_regex(others, HASHTAG).true_count:
            comments = pc.and_not(comments, pc.and_not(like_rows, lines.matches(_COMMENT)))
        comments = pc.and_not(comments, lines.matches(_OUR_RUN))
        if count := (doubtful := pc.and_(comments, like_rows)).true_count:
            first = lines.number(pc.index(doubtful, True).as_py())
            notices.append(comments_notice(spec, first, count))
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


def best_sample(name: str, lines: list[str], spec: TableSpec) -> Sample:
    """The best delimiter splits all lines alike. In an edge list, targets recur as sources.

    Facts with tabs are cut there, since a name may have spaces and an asked fact may lack its end.
    """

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

    is_edges, quoted = spec.is_edge_list, spec.format.quotes != "unquoted"
    if is_edges and spec.format.comments != "no-comments":
        lines = [re.sub(TRAILING_COMMENT, "", line) for line in lines]
    if is_edges:
        lines = [re.sub(ATTRIBUTES, "", line.rstrip()) for line in lines]
    if "relation" in spec.usual and "\t" in spec.format.delimiters and "\t" in lines[0]:
        return Sample(
            "\t", [row + [""] * (3 - len(row)) for row in Sample.of(lines, "\t", quoted).rows]
        )
    order = sorted(spec.format.delimiters, key=lambda delimiter: delimiter != "\t")
    samples = [Sample.of(lines, delimiter, quoted) for delimiter in order]
    best, *tied = (sample for sample in samples if score(sample) == max(map(score, samples)))
    spaced = next((sample for sample in tied if sample.delimiter == " "), best)
    if spaced.rows == best.rows or best.width < 2:
        return best
    if spaced.width > best.width or best.delimiter == "\t" or not best.is_rectangular:
        return spaced
    options = spec.option(*(spec.format.name_of(s.delimiter) for s in (best, spaced)))
    what = f"{name} can be cut at spaces or at {best.delimiter!r}"
    raise Unreadable(what, quote(lines[0]), f"Give {options}.")


def trec_layout(lines: list[str], spec: TableSpec) -> str | None:
    """`qrels` or `run`, if the lines have that form and no likelier one."""
    layout, pattern = _trec_format(spec)
    if spec.table not in _TREC_TABLES or not looks_like(pattern, lines):
        return None
    if spec.positions.keys() - spec.shared:
        return None
    sample = Sample.of(lines, " ", quoted=False)
    if layout == "qrels" and sample.kinds[3:] == ["time"]:
        return None
    if all(re.fullmatch(PLAIN_TREC, line.strip()) for line in lines[:20]):
        return layout
    if layout == "run" and sample.kinds[5:] == ["text"]:
        return layout
    if spec.positions or sample.width != {"qrels": 4, "run": 6}[layout]:
        return layout if sample.width == 4 and sample.kinds[2] == "text" else None
    if len(set(sample.columns[1])) == 1:  # a filler, though not the usual one
        return layout
    rounds, nodes, grades = (max(len(c.split(".")[0]) for c in own) for own in sample.columns[1:4])
    has_ids = nodes >= max(rounds, grades) or sample.kinds[2] == "text"
    return layout if layout == "qrels" and has_ids else None


def _trec_format(spec: TableSpec) -> tuple[str, str]:
    return ("qrels", QRELS) if spec.table == "labels" else ("run", RUN)


def no_header_error(name: str, sample: Sample, spec: TableSpec) -> Unreadable:
    first, *_ = roles = list(spec.usual)
    known = "" if sample.starts_with_data else " with a usual name"
    how = f"by position, as in {option('columns', {first: 1})}"
    if not sample.starts_with_data:
        how = f"by name, as in {option('columns', {first: NAME})}, or {how}"
    remedy = f"Add one, or give the columns of its roles ({', '.join(roles)}) {how}."
    layout, pattern = _trec_format(spec)
    if spec.table in _TREC_TABLES and re.fullmatch(pattern, " ".join(sample.rows[0])):
        remedy += f" If it is in TREC's format, give {spec.option(layout)}."
    if spec.table == "log" and spec.is_edge_list and sample.width == 3 and sample.has_third_id:
        remedy += f" If it holds facts, use {phrase('--shape triples', 'from_triples')}."
    example = f"it starts with {', '.join(map(quote, sample.rows[0][:6]))}"
    return Unreadable(f"{name} has no header{known}", example, remedy)


def read_fields(name: str, text: bytes, spec: TableSpec, sample: Sample) -> RawTable:
    check_size(name, 0, sample.width)
    names, delimiter = _field_names(name, sample, spec), spec.format.name_of(sample.delimiter)
    raw = _split(name, text, spec, sample.delimiter, names)
    raw.positional, raw.form = True, f"headerless, {delimiter}"
    if "time" in names:
        raw.non_features["time"] = "a time"
    if spec.format.layout != "headerless" or not spec.positions:
        what = f"no header, so every line is read as `{' '.join(raw.table.column_names[:12])}`"
        either = f"{option('columns', {'ROLE': POSITION})} or {spec.option('header')}"
        raw.notices.append(Problem(what, delimiter, f"If not, give {either}."))
    if sample.starts_with_data is None and not spec.format.layout and len(sample.rows) > 1:
        what = f"its first line, {quote(' '.join(sample.rows[0]))}, could be a header but is read"
        remedy = f"Give {spec.option('header', 'headerless')} to settle it."
        raw.notices.append(Problem(f"{what} as a row", "", remedy, warns=True))
    if ("weight", "time") in zip(names, sample.kinds, strict=True):
        remedy = f"If it is one, train with {option('exclude', ['weight'])}."
        raw.notices.append(Problem("the third field, `weight`, looks like a time", "", remedy))
    return raw


def _field_names(name: str, sample: Sample, spec: TableSpec) -> list[str]:
    """Each field's role, as the user gave it or as is usual for such lines, or else its number."""
    positions = spec.positions
    ends = [at for role, at in positions.items() if role in ("source", "target")]
    is_shared = spec.table == "edges" and "query" in spec.shared
    if is_shared and (not ends or positions.get("query") in ends):
        positions.pop("query", None)  # it was meant for another table
    names = {at: role for role, at in positions.items()}
    if len(names) < len(positions) or max(names, default=0) >= sample.width:
        given = ", ".join(f"{role}={at + 1}" for role, at in positions.items())
        what = f"{name} has {sample.width} fields, which do not fit {given}"
        raise Unreadable(what, remedy="Give each role its own position, counted from 1.")
    for at, role in enumerate(_usual_roles(sample, spec)):
        if role not in positions and not (role == "rank" and "score" in positions):
            names.setdefault(at, role)
    if not names:
        raise no_header_error(name, sample, spec)
    spare = {"time": "time", "number": "weight"} if spec.pair[0] != "query" else {}
    if spec.table == "edges" and sample.width == 3:  # stored models know it by that name
        spare["time"] = "weight"
    for at, kind in enumerate(sample.kinds):
        if at not in names and kind in spare and spare[kind] not in names.values():
            names[at] = spare[kind]
    return [names.get(at, f"column{at + 1}") for at in range(sample.width)]


def _usual_roles(sample: Sample, spec: TableSpec) -> tuple[str, ...]:
    kinds = sample.kinds[2:]
    if "relation" in spec.usual:  # N-Triples end each line with a full stop
        is_triple = sample.width > 2 and all({*own} <= {".", ""} for own in sample.columns[3:])
        return tuple(spec.usual) if is_triple else ()
    if "source" in spec.usual and sample.width > 1:
        return () if sample.has_third_id else spec.pair
    if kinds == ["number", "time"] and (spec.table == "labels" or "item" in spec.usual):
        return *spec.pair, "label" if spec.table == "labels" else "rating", "time"
    if kinds == ["number"] and spec.table in ("ranking", "candidates"):
        if spec.table == "candidates" and {*sample.columns[2]} <= {"0", "1", "0.0", "1.0"}:
            return ()  # they may be flags
        if not all(map(str.isdecimal, sample.columns[2])):
            return *spec.pair, "score"
        rows = [row for row in sample.rows if len(row) == 3]
        if all(float(a[2]) < float(b[2]) for a, b in pairwise(rows) if a[0] == b[0]):
            return *spec.pair, "rank"
        return spec.pair if spec.positions else ()
    return ()


def _split(name: str, text: bytes, spec: TableSpec, delimiter: str, names: list[str]) -> RawTable:
    """Line by line, unless quotes or empty cells call for the reader of CSV."""
    spaced, is_edges, lines = delimiter == " ", spec.is_edge_list, Lines(name, text)
    gap = r"\s" if spaced else re.escape(delimiter)
    row_pattern = rf"[^{gap}]+([{gap}]+[^{gap}]+){{{min(len(names) - 1, 1000)}}}(\s+\{{.*)?"
    notices = drop_comments(lines, text, spec, row_pattern)
    texts, attributes = lines.texts if spaced else lines.indented, {}
    may_comment = is_edges and b"#" in text and spec.format.comments != "no-comments"
    if may_comment and (comments := lines.matches(TRAILING_COMMENT).true_count):
        what = f"remarks after ` # ` are left out: {comments:,}"
        notices.append(spec.notice(what, "{} keeps them.", "no-comments"))
        texts = pc.utf8_rtrim_whitespace(pc.replace_substring_regex(texts, TRAILING_COMMENT, ""))
    if is_edges and b"{" in text:
        attributes = _attributes(name, pc.struct_field(pc.extract_regex(texts, ATTRIBUTES), 0))
        texts = pc.utf8_rtrim_whitespace(pc.replace_substring_regex(texts, ATTRIBUTES, ""))
    cells = pc.ascii_split_whitespace(texts) if spaced else pc.split_pattern(texts, delimiter)
    even = pc.equal(pc.list_value_length(cells), len(names)).false_count == 0
    quotes = spec.format.quotes != "unquoted" and pc.match_substring(texts, '"').true_count
    if (quotes and not (spaced and even)) or (spec.table == "log" and not (spaced or even)):
        raw = read_delimited(name, text, Header(delimiter, names, lines.number(0) - 1, 0), spec)
        raw.table = pa.table(list(map(pc.utf8_trim_whitespace, raw.table.columns)), names)
        return raw
    columns = {n: pc.ascii_trim_whitespace(c) for n, c in lines.columns(cells, names).items()}
    if quotes and lines.matches(r'(^|\s)"\S*"(\s|$)').true_count:
        if not spec.format.quotes:
            notices.append(quotes_notice(spec))
        columns = {field: unquoted(column) for field, column in columns.items()}
    raw = lines.table(columns | {k: v for k, v in attributes.items() if k not in columns}, "")
    raw.notices += notices
    return raw


def _attributes(name: str, dicts: pa.Array) -> dict[str, pa.Array]:
    """A column for each key of networkx's. As there, an edge without a weight has 1."""
    dicts = pc.replace_substring_regex(dicts, r'"([^"\']*)" *: *', r"'\1': ")
    dicts = pc.replace_substring_regex(dicts, r": \{[^{}]*\}", ": nested")
    shapes = pc.replace_substring_regex(dicts, r": [^,{]*", ":").unique().drop_null().to_pylist()
    keys = sorted({key for shape in shapes for key in re.findall(r"'([^',{}\\]+)':", shape)})
    check_size(name, len(dicts), len(keys))
    value = r"(?:np\.\w+\()?(?:np\.)?(?P<value>'[^']*'|[^,})]*)"

    def column(key: str) -> pa.Array:
        found = pc.struct_field(pc.extract_regex(dicts, rf"'\Q{key}\E': {value}"), 0)
        return pc.utf8_trim(found, "'\"_").fill_null("1" if key == "weight" else "")

    return {key: column(key) for key in keys}
