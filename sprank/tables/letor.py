"""LETOR and SVMlight files: `2 qid:10 1:0.03 7:1.5 #docid = GX001`."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.tables.sheet import Sheet, check_memory, check_size, memory_needed
from sprank.tables.strict.lines import Lines

LETOR = r"\S+\s+qid:.*"

_VALUE = r"(?:[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|-?(?i:nan|inf)|NULL)"
_LINE = rf"^\S+\s+qid:[^\s#]+(?:\s+\d{{1,9}}:{_VALUE})*\s*(?:#|$)"
_DOCUMENT_IDS = (
    r"(?i)(?:^|\s)doc_?(?:id|no)\s*[=:]\s*(?P<id>\S+)",
    r"^\s*(?P<id>[^\s=]+)(?:\s*$|\s+[^\s=])",
)
"""What follows `docid =`, or else the comment's first word."""


def read_letor(lines: Lines, stored: int, with_features: bool) -> Sheet:
    """The query, node and label of each line, and its features under their numbers."""
    remedy = "Write each as `label qid:QUERY 1:0.5 2:7 #docid = ID`."
    lines.refuse(pc.invert(lines.matches(_LINE)), "lines that are not in LETOR's format", remedy)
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
        columns |= _features(lines, pc.list_slice(fields, 2), stored)
    return lines.table(columns, "LETOR", sparse=with_features)


def _features(lines: Lines, pairs: pa.Array, stored: int) -> dict[str, pa.Array]:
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
