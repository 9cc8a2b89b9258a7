"""The lines of a file without a header, and TREC's qrels and runs."""

import re
from collections.abc import Sequence
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from sprank.problems import Problem
from sprank.tables.header import HASHTAG, taken_for_comments
from sprank.tables.names import Naming
from sprank.tables.sheet import Sheet, Unreadable, shown
from sprank.tables.text import as_array
from sprank.tables.words import DELIMITERS

NUMBER = r"[+-]?[\d.,]*\d[\d.,]*(?:[eE][+-]?\d+)?"
TIME = r"[1-9]\d{8,18}(\.\d+)?|\d\.\d+[eE]\+(09|1\d)|\d{4}-\d\d-\d\d.*"
QRELS = rf"\S+\s+[Qq]?\d[\d.]*\s+\S+\s+{NUMBER}"
RUN = rf"{QRELS}\s+\S+\s+\S.*"
PLAIN_TREC = r"\S+\s+[Qq]?0\s.*"
"""With the usual filler as its second field, which leaves no doubt."""

_COMMENT = r"^(#+(\s|$)|%(\s|%|$)|//(\s|$)|```)"
_MARKED = rf"^#|{_COMMENT}"
_OUR_RUN = r"^#\S*\sQ0(\s\S+){3}\ssprank$"
_SAMPLE = 1000


def first_lines(start: str, comments: str | None = None) -> list[str]:
    """Those that hold data, to tell the format by."""
    lines = (line.strip(" ") for line in re.split(r"\r\n?|\n", start, maxsplit=_SAMPLE)[:_SAMPLE])
    filled = [line for line in lines if line.strip().strip(",;")]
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


class Lines:
    """The lines of a file that are neither blank nor comments."""

    def __init__(self, name: str, text: bytes, naming: Naming, shape: str) -> None:
        """`shape` is a pattern for a row. A line that has it may be one despite a first #."""
        self.name, self.notices = name, list[Problem]()
        lines = pc.utf8_rtrim_whitespace(pc.split_pattern(as_array(text), "\n").flatten())
        self.indented, self.texts = lines, pc.utf8_ltrim_whitespace(lines)
        self._indices = pa.arange(0, len(lines))
        self._drop(self.matches("^(,*|;*)$"))
        if naming.format.comments != "no-comments" and any(m in text for m in b"#%/`"):
            self._drop(self._comments(naming, shape))

    def matches(self, pattern: str) -> pa.Array:
        return pc.match_substring_regex(self.texts, pattern)

    def number(self, row: int) -> int:
        return int(self._indices[row].as_py()) + 1

    def place(self, row: int) -> str:
        return f"line {self.number(row)}"

    def refuse(self, bad: pa.Array, what: str, remedy: str) -> None:
        if cases := pc.sum(bad).as_py():
            row = pc.index(bad, True).as_py()
            example = f"{self.place(row)}: {shown(self.texts[row].as_py())}"
            raise Unreadable(f"{self.name} has {what}", example, remedy, cases)

    def columns(self, cells: pa.Array, names: Sequence[str]) -> dict[str, pa.Array]:
        """Each line's cells under these names."""
        ragged = pc.not_equal(pc.list_value_length(cells), len(names))
        remedy = f"Write each as `{' '.join(names)}`."
        self.refuse(ragged, f"lines without the {len(names)} fields of its first", remedy)
        return {name: pc.list_element(cells, at) for at, name in enumerate(names)}

    def sheet(self, columns: dict[str, pa.Array], form: str, sparse: bool = False) -> Sheet:
        table, notices = pa.table(columns), tuple(self.notices)
        return Sheet(self.name, table, self.place, " ", True, sparse, form=form, notices=notices)

    def keep(self, rows: pa.Array) -> None:
        own = self.indented, self.texts, self._indices
        self.indented, self.texts, self._indices = (array.take(rows) for array in own)

    def _drop(self, dropped: pa.Array) -> None:
        if dropped.true_count:
            self.keep(pc.indices_nonzero(pc.invert(dropped)))

    def _comments(self, naming: Naming, shape: str) -> pa.Array:
        comments = self.matches(_MARKED)
        if naming.format.comments or not comments.true_count:
            return comments
        shaped, others = self.matches(f"^{shape}$"), self.texts.filter(pc.invert(comments))
        if not len(others) or pc.match_substring_regex(others, HASHTAG).true_count:
            comments = pc.and_not(comments, pc.and_not(shaped, self.matches(_COMMENT)))
        comments = pc.and_not(comments, self.matches(_OUR_RUN))
        if count := (doubtful := pc.and_(comments, shaped)).true_count:
            first = self.number(pc.index(doubtful, True).as_py())
            self.notices.append(taken_for_comments(naming, first, count))
        return comments


def read_qrels(name: str, text: bytes, naming: Naming) -> Sheet:
    lines, names = Lines(name, text, naming, QRELS), ("query", "iteration", "node", "label")
    columns = lines.columns(pc.ascii_split_whitespace(lines.texts), names)
    return lines.sheet({name: columns[name] for name in ("query", "node", "label")}, "TREC qrels")


def read_adjacency(name: str, text: bytes, naming: Naming) -> Sheet:
    """A row for each id after the first of its line."""
    lines = Lines(name, text, naming, shape="")
    gaps = DELIMITERS.get(naming.format.cells or "", " ,;|")
    cells = pc.split_pattern_regex(pc.utf8_rtrim(lines.texts, gaps), rf" *[\t{gaps}] *")
    others = pc.list_slice(cells, 1)
    lines.keep(rows := pc.list_parent_indices(others))
    ends = pc.list_element(cells, 0).take(rows), others.flatten()
    return lines.sheet(dict(zip(naming.pair, ends, strict=True)), "adjacency lists")


def read_trec_run(name: str, text: bytes, naming: Naming) -> Sheet:
    lines, names = Lines(name, text, naming, RUN), ("query", "Q0", "node", "rank", "score", "tag")
    cells = pc.ascii_split_whitespace(lines.texts, max_splits=len(names) - 1)
    shifted = pc.and_not(lines.matches(r"^(\S+\s+){6}"), lines.matches(rf"^{QRELS}\s+{NUMBER}\s"))
    if lines.matches(rf"^(\S+\s+){{5}}{NUMBER}(\s|$)").false_count:  # some tag is a word
        shifted = pc.or_(shifted, lines.matches(rf"^(\S+\s+){{5}}{NUMBER}\s"))
    lines.refuse(shifted, "lines with a space in an id", f"Write each as `{' '.join(names)}`.")
    columns = lines.columns(cells, names)
    ours = pc.equal(columns["tag"], "sprank")
    ids = {name: _decoded(columns[name], ours) for name in ("query", "node")}
    values = ("score", "rank") if naming.table == "ranking" else ("score",)
    return lines.sheet(ids | {name: columns[name] for name in values}, "a TREC run")


def _decoded(ids: pa.Array, ours: pa.Array) -> pa.Array:
    """Undo the percent-encoding that keeps an id with a space in one field."""
    encoded = pc.and_(ours, pc.match_substring(ids, "%"))
    decoded = [unquote(text) for text in ids.filter(encoded).to_pylist()]
    return pc.replace_with_mask(ids, encoded, pa.array(decoded, ids.type))


READERS = {"qrels": read_qrels, "run": read_trec_run, "adjacency": read_adjacency}
