"""Self-describing text formats, which a library reads: JSON Lines and Matrix Market."""

import io
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from sprank.problems import Problem
from sprank.tables import limits
from sprank.tables.sheet import Sheet, Unreadable, check_size, library_errors, shown
from sprank.tables.strict.text import as_array, head


def json_keys(start: str) -> set[str]:
    return set(re.findall(r'"([^"\\]*)"\s*:', start))


def read_json_lines(name: str, text: bytes) -> Sheet:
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
    return Sheet(name, table, lambda row: f"record {row + 1}", "JSON Lines")


def read_matrix(name: str, text: bytes, ends: tuple[str, str], value: str) -> Sheet:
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
    sheet = Sheet(name, pa.table(columns), lambda row: f"entry {row + 1}", form)
    sheet.fixed, sheet.undirected = True, halved
    if zeros := int((stored & ~kept).sum()):
        sheet.notices.append(Problem(f"entries that are 0 are left out: {zeros:,}"))
    return sheet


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
        raise ValueError(f"line {at + 1} is no {field} entry: {shown(lines[at].as_py())}")
