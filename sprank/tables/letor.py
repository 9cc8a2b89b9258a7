"""LETOR and SVMlight files: `2 qid:10 1:0.03 7:1.5 #docid = GX001`."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.tables.headerless import Lines
from sprank.tables.names import Naming
from sprank.tables.sheet import Bulk, Sheet, check_size

LETOR = r"\S+\s+qid:.*"

_VALUE = r"(?:[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|-?(?i:nan|inf)|NULL)"
_LINE = rf"^\S+\s+qid:[^\s#]+(?:\s+\d{{1,9}}:{_VALUE})*\s*(?:#|$)"
_DOCUMENT_IDS = (
    r"(?i)(?:^|\s)doc_?(?:id|no)\s*[=:]\s*(?P<id>\S+)",
    r"^\s*(?P<id>[^\s=]+)(?:\s*$|\s+[^\s=])",
)


def read_letor(name: str, text: bytes, naming: Naming, stored: int) -> Sheet:
    """The keys and, unless it serves as the labels, the features under their numbers."""
    lines = Lines(name, text, naming, shape="")  # a row starts with its label, never with #
    keys, pairs = _parse(lines)
    if naming.table == "labels":
        return lines.sheet(keys, "LETOR")
    return lines.sheet(keys | _features(lines, pairs, stored), "LETOR", sparse=True)


def _parse(lines: Lines) -> tuple[dict[str, pa.Array], pa.Array]:
    malformed = pc.invert(pc.match_substring_regex(lines.texts, _LINE))
    remedy = "Write each as `label qid:QUERY 1:0.5 2:7 #docid = ID`."
    lines.refuse(malformed, "lines that are not in LETOR's format", remedy)
    remedy = "Edges need them: end each line with `#docid = ID`."
    bare = pc.invert(pc.match_substring(lines.texts, "#"))
    lines.refuse(bare, "lines without a document id", remedy)
    halves = pc.split_pattern(lines.texts, "#", max_splits=1)
    nodes = _document_ids(pc.list_element(halves, 1))
    lines.refuse(nodes.is_null(), "lines without a document id", remedy)
    words = pc.ascii_split_whitespace(pc.ascii_rtrim_whitespace(pc.list_element(halves, 0)))
    queries = pc.utf8_slice_codeunits(pc.list_element(words, 1), len("qid:"))
    keys = {"query": queries, "node": nodes, "label": pc.list_element(words, 0)}
    return keys, pc.list_slice(words, 2)


def _document_ids(comments: pa.Array) -> pa.Array:
    """What follows `docid =`, or else the comment's first word."""
    return pc.coalesce(*(pc.struct_field(pc.extract_regex(comments, p), 0) for p in _DOCUMENT_IDS))


def _features(lines: Lines, pairs: pa.Array, stored: int) -> dict[str, pa.Array]:
    halves = pc.split_pattern(pairs.flatten(), ":")
    numbers = pc.list_element(halves, 0).cast(pa.int64())
    present = pc.unique(numbers).sort()
    check_size(lines.name, len(pairs), len(present))
    Bulk(lines.name, stored, len(pairs), numbers=8 * len(pairs) * len(present)).check(
        "Every feature takes 8 bytes in every line, also where it is 0: leave out the rare ones."
    )
    at = pc.index_in(numbers, present).to_numpy(), pc.list_parent_indices(pairs).to_numpy()
    matrix = np.zeros((len(present), len(pairs)))
    matrix[at] = 1
    repeated = pa.array(matrix.sum(axis=0) != pc.list_value_length(pairs).to_numpy())
    lines.refuse(repeated, "lines that give a feature twice", "Give each feature once.")
    values = pc.replace_substring(pc.list_element(halves, 1), "NULL", "nan")
    matrix[at] = values.cast(pa.float64()).to_numpy()
    return {str(n): pa.array(row) for n, row in zip(present.to_pylist(), matrix, strict=True)}
