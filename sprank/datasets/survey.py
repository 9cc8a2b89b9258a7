"""The first reading of a part, which a worker sums up for the driver.

Its checksums tell whether a second reading equals the first. They last for one command and are
never stored; `fingerprint` is what ties a checkpoint to its data.
"""

from dataclasses import dataclass
from zlib import crc32

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.datasets.options import PartReading
from sprank.datasets.request import DataRequest
from sprank.problems import Problem
from sprank.tables.discovery import Part
from sprank.tables.reading import ReadResult, read_part
from sprank.tables.strict.categories import CategoryCounts
from sprank.tables.strict.cells import id_limit

QUERY_IDS = "The queries' ids"
Checksums = dict[tuple[str, str], tuple[int, int]]
"""By ("key", role), ("key", "=" and a categorical column) or ("feature", name in lower case)."""


@dataclass(frozen=True)
class PartSurvey(PartReading):
    """From `sparse` on, the fields are those of the part's `Reading`."""

    rows: int
    counts: pa.StructArray | None
    """Rows by query; None for the tables that all queries share."""
    features: list[str]
    checksums: Checksums
    sparse: bool
    skipped: dict[str, str]
    problems: list[Problem]
    categories: dict[str, CategoryCounts]
    notices: list[Problem]

    def checksums_with(self, features: tuple[str, ...]) -> Checksums:
        """Those that a reading of only these features has."""
        kept = {name.casefold() for name in features}
        return {at: sums for at, sums in self.checksums.items() if at[0] == "key" or at[1] in kept}


def survey_part(request: DataRequest, part: Part) -> PartSurvey:
    read = read_part(part, request.options, request.selections[part.kind])
    with id_limit(QUERY_IDS):
        counts = pc.value_counts(read.keys["query"]) if "query" in read.keys.column_names else None
    how = part.kind, part.name, read.form, read.roles, read.columns
    content = len(read.keys), counts, read.features.column_names, checksums_of(read), read.sparse
    return PartSurvey(*how, *content, read.skipped, read.problems, read.categories, read.notices)


def checksums_of(reading: ReadResult) -> Checksums:
    keys, features = reading.keys, reading.features
    if not len(keys):
        return {}
    found = {("key", role): _checksums(keys[role]) for role in keys.column_names}
    # The survey makes no indicators, so the column that they come from stands for them.
    made = {name for tally in reading.categories.values() for name in tally.indicators}
    found |= {("key", f"={n.casefold()}"): t.checksums for n, t in reading.categories.items()}
    for name, column in zip(features.column_names, features.columns, strict=True):
        if name in made:
            continue
        # A sparse part has a column of zeros or lacks it, depending on what was selected.
        if not reading.sparse or pc.any(pc.not_equal(column, 0.0)).as_py():
            found["feature", name.casefold()] = _checksums(column)
    return found


def _checksums(column: pa.ChunkedArray) -> tuple[int, int]:
    """Of the values and, for text, of their lengths. Neither depends on the column's chunks."""
    values = lengths = 0
    for chunk in filter(len, column.chunks):
        if chunk.type == pa.string():
            _, offsets, text = chunk.buffers()
            ends = np.frombuffer(offsets, np.int32, len(chunk) + 1, 4 * chunk.offset)
            values = crc32(memoryview(text)[ends[0] : ends[-1]], values)
            lengths = crc32(np.diff(ends).data, lengths)
        else:
            values = crc32(chunk.to_numpy(zero_copy_only=False), values)
    return values, lengths
