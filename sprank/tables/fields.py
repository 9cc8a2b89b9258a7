"""A table without a header, such as an edge list, under the names that its fields were given."""

import re
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from sprank.problems import Problem
from sprank.spelling import POSITION, option
from sprank.tables.delimited import read_delimited
from sprank.tables.guesses import ATTRIBUTES, REMARK, Sample, field_names
from sprank.tables.header import Header
from sprank.tables.headerless import Lines
from sprank.tables.names import Naming
from sprank.tables.quotes import removed_quotes, unquoted
from sprank.tables.sheet import Sheet, check_size, shown


def read_fields(name: str, text: bytes, naming: Naming, sample: Sample) -> Sheet:
    check_size(name, 0, sample.width)
    names = field_names(name, sample, naming)
    sheet = _cut(name, text, naming, sample.delimiter, names)
    asides = {"time": "a time"} if "time" in names else {}
    cells, notices = naming.format.word_for(sample.delimiter), list(sheet.notices)
    if naming.format.layout != "headerless" or not naming.positions:
        what = f"no header, so every line is read as `{' '.join(sheet.table.column_names[:12])}`"
        remedy = (
            f"If not, give {option('columns', {'ROLE': POSITION})} or {naming.option('header')}."
        )
        notices.append(Problem(what, cells, remedy))
    if sample.starts_with_data is None and not naming.format.layout and len(sample.rows) > 1:
        what = f"its first line, {shown(' '.join(sample.rows[0]))}, could be a header but is read"
        remedy = f"Give {naming.option('header')} or {naming.option('headerless')} to settle it."
        notices.append(Problem(f"{what} as a row", "", remedy, warns=True))
    if ("weight", "time") in zip(names, sample.kinds, strict=True):
        remedy = f"If it is one, train with {option('exclude', ['weight'])}."
        notices.append(Problem("the third field, `weight`, looks like a time", "", remedy))
    form = f"headerless, {cells}"
    return replace(sheet, fixed=True, asides=asides, form=form, notices=tuple(notices))


def _cut(name: str, text: bytes, naming: Naming, delimiter: str, names: list[str]) -> Sheet:
    """Line by line, unless quotes or empty cells call for the reader of CSV."""
    gap = r"\s" if delimiter == " " else re.escape(delimiter)
    shape = rf"[^{gap}]+([{gap}]+[^{gap}]+){{{min(len(names) - 1, 1000)}}}(\s+\{{.*)?"
    lines = Lines(name, text, naming, shape)
    texts, attributes = lines.texts if delimiter == " " else lines.indented, {}
    is_edges = "source" in naming.usual
    may_remark = is_edges and b"#" in text and naming.format.comments != "no-comments"
    if may_remark and (remarks := lines.matches(REMARK).true_count):
        remedy = f"{naming.option('no-comments')} keeps them."
        lines.notices.append(Problem(f"remarks after ` # ` are left out: {remarks:,}", "", remedy))
        texts = pc.utf8_rtrim_whitespace(pc.replace_substring_regex(texts, REMARK, ""))
    if is_edges and b"{" in text:
        attributes = _attributes(name, pc.struct_field(pc.extract_regex(texts, ATTRIBUTES), 0))
        texts = pc.utf8_rtrim_whitespace(pc.replace_substring_regex(texts, ATTRIBUTES, ""))
    spaced = delimiter == " "
    cells = pc.ascii_split_whitespace(texts) if spaced else pc.split_pattern(texts, delimiter)
    even = pc.equal(pc.list_value_length(cells), len(names)).false_count == 0
    quotes = naming.format.quotes != "unquoted" and pc.match_substring(texts, '"').true_count
    if (quotes and not (spaced and even)) or (naming.table == "log" and not (spaced or even)):
        header = Header(delimiter, names, lines.number(0) - 1, 0)
        sheet = read_delimited(name, text, header, naming)
        trimmed = [pc.utf8_trim_whitespace(column) for column in sheet.table.columns]
        return replace(sheet, table=pa.table(trimmed, names))
    columns = {n: pc.ascii_trim_whitespace(c) for n, c in lines.columns(cells, names).items()}
    if quotes and lines.matches(r'(^|\s)"\S*"(\s|$)').true_count:
        lines.notices += [] if naming.format.quotes else [removed_quotes(naming)]
        columns = {field: unquoted(column) for field, column in columns.items()}
    return lines.sheet(columns | {k: v for k, v in attributes.items() if k not in columns}, "")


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
