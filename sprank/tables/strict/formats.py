"""Text formats with a fixed layout: TREC, adjacency lists, LETOR, JSON Lines and Matrix Market."""

import io
import re
from collections.abc import Sequence
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from sprank.problems import Problem
from sprank.tables import limits
from sprank.tables.strict.raw import (
    RawTable,
    Unreadable,
    check_memory,
    check_size,
    library_errors,
    memory_needed,
)
from sprank.tables.strict.text import as_array, head
from sprank.wording import quote

RUN_FIELDS = "query", "Q0", "node", "rank", "score", "tag"

_LETOR_VALUE = r"(?:[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|-?(?i:nan|inf)|NULL)"
_LETOR_LINE = rf"^\S+\s+qid:[^\s#]+(?:\s+\d{{1,9}}:{_LETOR_VALUE})*\s*(?:#|$)"
_DOCUMENT_IDS = (
    r"(?i)(?:^|\s)doc_?(?:id|no)\s*[=:]\s*(?P<id>\S+)",
    r"^\s*(?P<id>[^\s=]+)(?:\s*$|\s+[^\s=])",
)
"""What follows `docid =`, or else the comment's first word."""


class Lines:
    """The lines of a file that are not blank, with their numbers."""

    def __init__(self, name: str, text: bytes) -> None:
        self.name = name
        self.indented = pc.utf8_rtrim_whitespace(pc.split_pattern(as_array(text), "\n").flatten())
        self.texts = pc.utf8_ltrim_whitespace(self.indented)
        self._numbers = pa.arange(1, len(self.texts) + 1)
        self.drop(self.matches("^(,*|;*)$"))

    def matches(self, pattern: str) -> pa.Array:
        return pc.match_substring_regex(self.texts, pattern)

    def number(self, row: int) -> int:
        return self._numbers[row].as_py()

    def take(self, rows: pa.Array) -> None:
        own = self.indented, self.texts, self._numbers
        self.indented, self.texts, self._numbers = (array.take(rows) for array in own)

    def drop(self, dropped: pa.Array) -> None:
        if dropped.true_count:
            self.take(pc.indices_nonzero(pc.invert(dropped)))

    def refuse(self, bad: pa.Array, what: str, remedy: str) -> None:
        if cases := bad.true_count:
            row = pc.index(bad, True).as_py()
            example = f"line {self.number(row)}: {quote(self.texts[row].as_py())}"
            raise Unreadable(f"{self.name} has {what}", example, remedy, cases)

    def columns(self, cells: pa.Array, names: Sequence[str]) -> dict[str, pa.Array]:
        """Each line's cells under these names."""
        ragged = pc.not_equal(pc.list_value_length(cells), len(names))
        remedy = f"Write each as `{' '.join(names)}`."
        self.refuse(ragged, f"lines without the {len(names)} fields of its first", remedy)
        return {name: pc.list_element(cells, at) for at, name in enumerate(names)}

    def table(self, columns: dict[str, pa.Array], form: str, sparse: bool = False) -> RawTable:
        def locate(row: int) -> str:
            return f"line {self.number(row)}"

        table = pa.table(columns)
        return RawTable(self.name, table, locate, form, " ", positional=True, sparse=sparse)


def read_qrels(lines: Lines) -> RawTable:
    names = "query", "iteration", "node", "label"
    columns = lines.columns(pc.ascii_split_whitespace(lines.texts), names)
    del columns["iteration"]
    return lines.table(columns, "TREC qrels")


def read_trec_run(lines: Lines, with_rank: bool) -> RawTable:
    cells = pc.ascii_split_whitespace(lines.texts, max_splits=len(RUN_FIELDS) - 1)
    columns = lines.columns(cells, RUN_FIELDS)
    ours = pc.equal(columns["tag"], "sprank")
    ids = {name: _percent_decoded(columns[name], ours) for name in ("query", "node")}
    values = ("score", "rank") if with_rank else ("score",)
    return lines.table(ids | {name: columns[name] for name in values}, "a TREC run")


def _percent_decoded(ids: pa.Array, ours: pa.Array) -> pa.Array:
    """In its own runs, sprank encodes an id with a space to keep it in one field."""
    encoded = pc.and_(ours, pc.match_substring(ids, "%"))
    decoded = [unquote(text) for text in ids.filter(encoded).to_pylist()]
    return pc.replace_with_mask(ids, encoded, pa.array(decoded, ids.type))


def read_adjacency(lines: Lines, delimiters: str, names: tuple[str, str]) -> RawTable:
    """A row for each id after the first of its line."""
    gap = rf" *[\t{delimiters}] *"
    cells = pc.split_pattern_regex(pc.utf8_rtrim(lines.texts, delimiters), gap)
    others = pc.list_slice(cells, 1)
    lines.take(rows := pc.list_parent_indices(others))
    ends = pc.list_element(cells, 0).take(rows), others.flatten()
    return lines.table(dict(zip(names, ends, strict=True)), "adjacency lists")


def read_letor(lines: Lines, stored: int, with_features: bool) -> RawTable:
    """The query, node and label of each line, and its features under their numbers."""
    remedy = "Write each as `label qid:QUERY 1:0.5 2:7 #docid = ID`."
    malformed = pc.invert(lines.matches(_LETOR_LINE))
    lines.refuse(malformed, "lines that are not in LETOR's format", remedy)
    remedy = "Edges need them: end each line with `#docid = ID`."
    lines.refuse(pc.invert(lines.matches("#")), "lines without a document id", remedy)
    halves = pc.split_pattern(lines.texts, "#", max_splits=1)
    comments = pc.list_element(halves, 1)
    nodes = pc.coalesce(*(pc.struct_field(pc.extract_regex(comments, p), 0) for p in _DOCUMENT_IDS))
    lines.refuse(nodes.is_null(), "lines without a document id", remedy)
    fields = pc.ascii_split_whitespace(pc.ascii_rtrim_whitespace(pc.list_element(halves, 0)))
    queries = pc.utf8_slice_codeunits(pc.list_element(fields, 1), len("qid:"))
    columns = {"query": queries, "node": nodes, "label": pc.list_element(fields, 0)}
    if with_features:
        columns |= _letor_features(lines, pc.list_slice(fields, 2), stored)
    return lines.table(columns, "LETOR", sparse=with_features)


def _letor_features(lines: Lines, pairs: pa.Array, stored: int) -> dict[str, pa.Array]:
    halves = pc.split_pattern(pairs.flatten(), ":")
    numbers = pc.list_element(halves, 0).cast(pa.int64())
    present = pc.unique(numbers).sort()
    check_size(lines.name, len(pairs), len(present))
    needed = memory_needed(len(pairs), numbers=8 * len(pairs) * len(present))
    why = "Every feature takes 8 bytes in every line, also where it is 0"
    check_memory(lines.name, stored, needed, f"{why}: leave out the rare ones.")
    at = pc.index_in(numbers, present).to_numpy(), pc.list_parent_indices(pairs).to_numpy()
    matrix = np.zeros((len(present), len(pairs)))
    matrix[at] = 1
    repeated = pa.array(matrix.sum(axis=0) != pc.list_value_length(pairs).to_numpy())
    lines.refuse(repeated, "lines that give a feature twice", "Give each feature once.")
    values = pc.replace_substring(pc.list_element(halves, 1), "NULL", "nan")
    matrix[at] = values.cast(pa.float64()).to_numpy()
    return {str(n): pa.array(row) for n, row in zip(present.to_pylist(), matrix, strict=True)}


def json_keys(start: str) -> set[str]:
    return set(re.findall(r'"([^"\\]*)"\s*:', start))


def read_json_lines(name: str, text: bytes) -> RawTable:
    def parse(schema: pa.Schema | None) -> pa.Table:
        blocks = pyarrow.json.ReadOptions(block_size=4 * limits.LINE_BYTES)
        return pyarrow.json.read_json(io.BytesIO(text), blocks, pyarrow.json.ParseOptions(schema))

    check_size(name, text.count(b"\n"), len(json_keys(head(text))))
    remedy = "Write one object on each line, with one type for each key, or save it as Parquet."
    with library_errors(f"{name} is JSON, but no table in JSON Lines", remedy):
        table = parse(None)
        if dated := [field.name for field in table.schema if pa.types.is_timestamp(field.type)]:
            table = parse(pa.schema(dict.fromkeys(dated, pa.string()))).select(table.column_names)
        table.validate(full=True)
    return RawTable(name, table, lambda row: f"record {row + 1}", "JSON Lines")


def read_matrix(name: str, text: bytes, ends: tuple[str, str], value: str) -> RawTable:
    """Each entry that is not 0, with its row and column counted from 1."""
    from scipy import io as scipy_io  # a slow import
    from scipy import sparse

    remedy = "Write it again, as scipy.io.mmwrite does."
    with library_errors(f"{name} cannot be read as Matrix Market", remedy):
        height, width, count, layout, field, symmetry = scipy_io.mminfo(io.BytesIO(text + b"\n"))
        if field == "complex" or not 0 <= count <= 2 * len(text):
            raise ValueError(f"it declares {count:,} {field} entries")
        _check_entries(text, layout, field)
        matrix = sparse.coo_array(scipy_io.mmread(io.BytesIO(text + b"\n")))
    if ends[0] == "source" and height != width:
        what = f"{name} has {height:,} rows and {width:,} columns, so they are not the same nodes"
        raise Unreadable(what, remedy="Save it as a table, with distinct ids for both.")
    halved = ends[0] == "source" and symmetry == "symmetric"
    stored = (matrix.row >= matrix.col) | (not halved)
    kept = stored & (matrix.data != 0)
    columns = dict(zip(ends, (at[kept].astype(np.int64) + 1 for at in matrix.coords), strict=True))
    if field != "pattern":
        columns[value] = matrix.data[kept]
    form = f"Matrix Market, {field} {symmetry}"
    raw = RawTable(name, pa.table(columns), lambda row: f"entry {row + 1}", form)
    raw.positional, raw.undirected = True, halved
    if zeros := int((stored & ~kept).sum()):
        raw.notices.append(Problem(f"entries that are 0 are left out: {zeros:,}"))
    return raw


def _check_entries(text: bytes, layout: str, field: str) -> None:
    """SciPy reads as much of a line as fits the banner, so that `0,5` would become 0."""
    real = r"[+-]?(?i:(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)"
    whole = r"[+-]?\d+(\.0*)?"
    values = {"pattern": [], "integer": [whole], "unsigned-integer": [whole]}.get(field, [real])
    entry = r"\s+".join([r"\d+", r"\d+", *values] if layout == "coordinate" else values)
    lines = pc.split_pattern(as_array(text), "\n").flatten()
    filled = pc.match_substring_regex(lines, r"^\s*[^%\s]")
    unfit = pc.and_not(filled, pc.match_substring_regex(lines, rf"^\s*{entry}\s*$"))
    size_line = pc.index(filled, True).as_py()
    if (at := pc.index(unfit, True, start=size_line + 1).as_py()) >= 0:
        raise ValueError(f"line {at + 1} is no {field} entry: {quote(lines[at].as_py())}")
