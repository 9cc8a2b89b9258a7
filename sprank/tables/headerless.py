"""The formats without a header: TREC qrels and runs, and edge lists."""

import re
from collections.abc import Sequence
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from sprank.tables.problems import Problem
from sprank.tables.sheet import Sheet, Unreadable, shown
from sprank.tables.text import as_array

_COMMENT = r"^(#|%( |%|$)|//( |$))"
_NUMBER = r"[+-]?[\d.,]*\d[\d.,]*(?:[eE][+-]?\d+)?"
_ITERATION = r"(?:[Qq]?\d[\d.]*)"
QRELS = rf"\S+\s+{_ITERATION}\s+\S+\s+{_NUMBER}"
RUN = rf"\S+\s+{_ITERATION}\s+\S+\s+{_NUMBER}\s+\S+\s+\S+"
_OUR_RUN = r"^#\S*\sQ0(\s\S+){3}\ssprank$"
"""No comment, but a line of sprank's own run whose query is a hashtag."""
_NETWORKX_WEIGHT = r"\{(?:'weight': ([^,}]+))?\}$"


class Lines:
    """The lines of a file of `stored` bytes that are neither blank nor comments."""

    def __init__(self, name: str, text: bytes, stored: int) -> None:
        lines = pc.utf8_trim_whitespace(pc.split_pattern(as_array(text), "\n").flatten())
        kept = _hold_data(lines)
        self.name, self.stored = name, stored
        self.texts, self._indices = lines.filter(kept), pc.indices_nonzero(kept)

    def place(self, row: int) -> str:
        return f"line {self._indices[row].as_py() + 1}"

    def refuse(self, bad: pa.Array, what: str, remedy: str) -> None:
        if cases := pc.sum(bad).as_py():
            row = pc.index(bad, True).as_py()
            example = f"{self.place(row)}: {shown(self.texts[row].as_py())}"
            raise Unreadable(Problem(f"{self.name} has {what}", example, remedy, cases))

    def columns(self, cells: pa.Array, names: Sequence[str]) -> dict[str, pa.Array]:
        """Each line's cells under these names."""
        ragged = pc.not_equal(pc.list_value_length(cells), len(names))
        remedy = f"Write each as `{' '.join(names)}`."
        self.refuse(ragged, f"lines without the {len(names)} fields of its first", remedy)
        return {name: pc.list_element(cells, at) for at, name in enumerate(names)}

    def sheet(self, columns: dict[str, pa.Array], sparse: bool = False) -> Sheet:
        return Sheet(self.name, pa.table(columns), self.place, " ", fixed=True, sparse=sparse)


def _hold_data(lines: pa.Array) -> pa.Array:
    comments = pc.match_substring_regex(lines, f"^$|{_COMMENT}")
    return pc.or_(pc.invert(comments), pc.match_substring_regex(lines, _OUR_RUN))


def looks_like(pattern: str, start: str) -> bool:
    """Whether the first line and most of the next have this form. A title alone may have it."""
    lines = pa.array([line.strip() for line in re.split(r"\r\n?|\n", start, maxsplit=1000)[:1000]])
    fits = pc.match_substring_regex(lines.filter(_hold_data(lines))[:20], f"^{pattern}$")
    return len(fits) > 0 and bool(fits[0].as_py() and 2 * fits.true_count >= len(fits))


def read_qrels(lines: Lines) -> Sheet:
    names = ("query", "iteration", "node", "label")
    columns = lines.columns(pc.ascii_split_whitespace(lines.texts), names)
    return lines.sheet({name: columns[name] for name in ("query", "node", "label")})


def read_trec_run(lines: Lines) -> Sheet:
    names = ("query", "Q0", "node", "rank", "score", "tag")
    columns = lines.columns(pc.ascii_split_whitespace(lines.texts), names)
    ours = pc.equal(columns["tag"], "sprank")
    ids = {name: _decoded(columns[name], ours) for name in ("query", "node")}
    return lines.sheet({**ids, "score": columns["score"]})


def _decoded(ids: pa.Array, ours: pa.Array) -> pa.Array:
    """Undo the percent-encoding that keeps an id with a space in one field."""
    encoded = pc.and_(ours, pc.match_substring(ids, "%"))
    decoded = [unquote(text) for text in ids.filter(encoded).to_pylist()]
    return pc.replace_with_mask(ids, encoded, pa.array(decoded, ids.type))


def read_edge_list(lines: Lines) -> Sheet | None:
    """Two ids and perhaps a weight on each line, or None if the first line is no such thing."""
    texts = pc.replace_substring_regex(lines.texts, _NETWORKX_WEIGHT, r"\1")
    texts = pc.ascii_trim_whitespace(pc.replace_substring_regex(texts, r"\s#\s.*", ""))
    if not len(texts) or not (splits := [s for s in _splits(texts) if _is_edge(s[0].as_py())]):
        return None
    even = (cells for cells in splits if len(pc.unique(pc.list_value_length(cells))) == 1)
    cells = next(even, splits[0])
    columns = lines.columns(cells, ("source", "target", "weight")[: len(cells[0])])
    return lines.sheet({name: pc.ascii_trim_whitespace(c) for name, c in columns.items()})


def _splits(texts: pa.Array) -> list[pa.Array]:
    """The ways to cut the lines. Tabs alone allow for ids with spaces."""
    first = texts[0].as_py()
    if "\t" in first:
        return [pc.ascii_split_whitespace(texts), pc.split_pattern(texts, "\t")]
    if numeric := re.fullmatch(r"\d+ *([,;]) *\d+( *\1.*)?", first):
        return [pc.split_pattern(texts, numeric[1])]
    return [] if re.search(r"[,;] ", first) else [pc.ascii_split_whitespace(texts)]


def _is_edge(cells: list[str]) -> bool:
    weighted = len(cells) == 3 and len(cells[2]) < 50 and re.fullmatch(_NUMBER, cells[2].strip())
    return len(cells) == 2 or bool(weighted)
