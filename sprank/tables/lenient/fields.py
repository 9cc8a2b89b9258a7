"""Split a table without a header, such as an edge list, and give its fields their likely roles."""

import re
from itertools import pairwise

import pyarrow as pa
import pyarrow.compute as pc

from sprank.problems import Problem
from sprank.spelling import POSITION, option
from sprank.tables.header import Header
from sprank.tables.headerless import (
    ATTRIBUTES,
    TRAILING_COMMENT,
    Sample,
    drop_comments,
    no_header_error,
)
from sprank.tables.lenient.delimited import quotes_notice, read_delimited, unquoted
from sprank.tables.names import Naming
from sprank.tables.sheet import Sheet, Unreadable, check_size, shown
from sprank.tables.strict.lines import Lines


def read_fields(name: str, text: bytes, naming: Naming, sample: Sample) -> Sheet:
    check_size(name, 0, sample.width)
    names, delimiter = _field_names(name, sample, naming), naming.format.word_for(sample.delimiter)
    sheet = _split(name, text, naming, sample.delimiter, names)
    sheet.fixed, sheet.form = True, f"headerless, {delimiter}"
    if "time" in names:
        sheet.non_features["time"] = "a time"
    if naming.format.layout != "headerless" or not naming.positions:
        what = f"no header, so every line is read as `{' '.join(sheet.table.column_names[:12])}`"
        either = f"{option('columns', {'ROLE': POSITION})} or {naming.option('header')}"
        sheet.notices.append(Problem(what, delimiter, f"If not, give {either}."))
    if sample.starts_with_data is None and not naming.format.layout and len(sample.rows) > 1:
        what = f"its first line, {shown(' '.join(sample.rows[0]))}, could be a header but is read"
        remedy = f"Give {naming.option('header', 'headerless')} to settle it."
        sheet.notices.append(Problem(f"{what} as a row", "", remedy, warns=True))
    if ("weight", "time") in zip(names, sample.kinds, strict=True):
        remedy = f"If it is one, train with {option('exclude', ['weight'])}."
        sheet.notices.append(Problem("the third field, `weight`, looks like a time", "", remedy))
    return sheet


def _field_names(name: str, sample: Sample, naming: Naming) -> list[str]:
    """Each field's role, as the user gave it or as is usual for such lines, or else its number."""
    positions = naming.positions
    ends = [at for role, at in positions.items() if role in ("source", "target")]
    is_shared = naming.table == "edges" and "query" in naming.shared
    if is_shared and (not ends or positions.get("query") in ends):
        positions.pop("query", None)  # it was meant for another table
    names = {at: role for role, at in positions.items()}
    if len(names) < len(positions) or max(names, default=0) >= sample.width:
        given = ", ".join(f"{role}={at + 1}" for role, at in positions.items())
        what = f"{name} has {sample.width} fields, which do not fit {given}"
        raise Unreadable(what, remedy="Give each role its own position, counted from 1.")
    for at, role in enumerate(_usual_roles(sample, naming)):
        if role not in positions and not (role == "rank" and "score" in positions):
            names.setdefault(at, role)
    if not names:
        raise no_header_error(name, sample, naming)
    spare = {"time": "time", "number": "weight"} if naming.pair[0] != "query" else {}
    if naming.table == "edges" and sample.width == 3:  # stored models know it by that name
        spare["time"] = "weight"
    for at, kind in enumerate(sample.kinds):
        if at not in names and kind in spare and spare[kind] not in names.values():
            names[at] = spare[kind]
    return [names.get(at, f"column{at + 1}") for at in range(sample.width)]


def _usual_roles(sample: Sample, naming: Naming) -> tuple[str, ...]:
    kinds = sample.kinds[2:]
    if "source" in naming.usual and sample.width > 1:
        return () if sample.has_third_id else naming.pair
    if kinds == ["number", "time"] and (naming.table == "labels" or "item" in naming.usual):
        return *naming.pair, "label" if naming.table == "labels" else "rating", "time"
    if kinds == ["number"] and naming.table == "ranking":
        if not all(map(str.isdecimal, sample.columns[2])):
            return *naming.pair, "score"
        rows = [row for row in sample.rows if len(row) == 3]
        if all(float(a[2]) < float(b[2]) for a, b in pairwise(rows) if a[0] == b[0]):
            return *naming.pair, "rank"
        return naming.pair if naming.positions else ()
    return ()


def _split(name: str, text: bytes, naming: Naming, delimiter: str, names: list[str]) -> Sheet:
    """Line by line, unless quotes or empty cells call for the reader of CSV."""
    spaced, is_edges, lines = delimiter == " ", "source" in naming.usual, Lines(name, text)
    gap = r"\s" if spaced else re.escape(delimiter)
    row_pattern = rf"[^{gap}]+([{gap}]+[^{gap}]+){{{min(len(names) - 1, 1000)}}}(\s+\{{.*)?"
    notices = drop_comments(lines, text, naming, row_pattern)
    texts, attributes = lines.texts if spaced else lines.indented, {}
    may_comment = is_edges and b"#" in text and naming.format.comments != "no-comments"
    if may_comment and (comments := lines.matches(TRAILING_COMMENT).true_count):
        what = f"remarks after ` # ` are left out: {comments:,}"
        notices.append(naming.notice(what, "{} keeps them.", "no-comments"))
        texts = pc.utf8_rtrim_whitespace(pc.replace_substring_regex(texts, TRAILING_COMMENT, ""))
    if is_edges and b"{" in text:
        attributes = _attributes(name, pc.struct_field(pc.extract_regex(texts, ATTRIBUTES), 0))
        texts = pc.utf8_rtrim_whitespace(pc.replace_substring_regex(texts, ATTRIBUTES, ""))
    cells = pc.ascii_split_whitespace(texts) if spaced else pc.split_pattern(texts, delimiter)
    even = pc.equal(pc.list_value_length(cells), len(names)).false_count == 0
    quotes = naming.format.quotes != "unquoted" and pc.match_substring(texts, '"').true_count
    if (quotes and not (spaced and even)) or (naming.table == "log" and not (spaced or even)):
        sheet = read_delimited(name, text, Header(delimiter, names, lines.number(0) - 1, 0), naming)
        sheet.table = pa.table(list(map(pc.utf8_trim_whitespace, sheet.table.columns)), names)
        return sheet
    columns = {n: pc.ascii_trim_whitespace(c) for n, c in lines.columns(cells, names).items()}
    if quotes and lines.matches(r'(^|\s)"\S*"(\s|$)').true_count:
        if not naming.format.quotes:
            notices.append(quotes_notice(naming))
        columns = {field: unquoted(column) for field, column in columns.items()}
    sheet = lines.table(columns | {k: v for k, v in attributes.items() if k not in columns}, "")
    sheet.notices += notices
    return sheet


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
