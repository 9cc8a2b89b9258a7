"""Formats with a row on each line and no header: TREC's qrels and runs, and adjacency lists."""

from collections.abc import Sequence
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from sprank.tables.sheet import Sheet, Unreadable, shown
from sprank.tables.strict.text import as_array

RUN_FIELDS = "query", "Q0", "node", "rank", "score", "tag"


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
            example = f"line {self.number(row)}: {shown(self.texts[row].as_py())}"
            raise Unreadable(f"{self.name} has {what}", example, remedy, cases)

    def columns(self, cells: pa.Array, names: Sequence[str]) -> dict[str, pa.Array]:
        """Each line's cells under these names."""
        ragged = pc.not_equal(pc.list_value_length(cells), len(names))
        remedy = f"Write each as `{' '.join(names)}`."
        self.refuse(ragged, f"lines without the {len(names)} fields of its first", remedy)
        return {name: pc.list_element(cells, at) for at, name in enumerate(names)}

    def table(self, columns: dict[str, pa.Array], form: str, sparse: bool = False) -> Sheet:
        def locate(row: int) -> str:
            return f"line {self.number(row)}"

        return Sheet(self.name, pa.table(columns), locate, form, " ", fixed=True, sparse=sparse)


def read_qrels(lines: Lines) -> Sheet:
    names = "query", "iteration", "node", "label"
    columns = lines.columns(pc.ascii_split_whitespace(lines.texts), names)
    del columns["iteration"]
    return lines.table(columns, "TREC qrels")


def read_trec_run(lines: Lines, with_rank: bool) -> Sheet:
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


def read_adjacency(lines: Lines, delimiters: str, names: tuple[str, str]) -> Sheet:
    """A row for each id after the first of its line."""
    gap = rf" *[\t{delimiters}] *"
    cells = pc.split_pattern_regex(pc.utf8_rtrim(lines.texts, delimiters), gap)
    others = pc.list_slice(cells, 1)
    lines.take(rows := pc.list_parent_indices(others))
    ends = pc.list_element(cells, 0).take(rows), others.flatten()
    return lines.table(dict(zip(names, ends, strict=True)), "adjacency lists")
