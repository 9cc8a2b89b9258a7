"""What the first lines of a file without a header suggest: its delimiter, and its fields' roles."""

import csv
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from sprank.spelling import NAME, option
from sprank.tables.header import Header, records
from sprank.tables.headerless import NUMBER, PLAIN_TREC, QRELS, RUN, TIME, looks_like
from sprank.tables.names import Naming, names_ends, plain
from sprank.tables.sheet import Unreadable, shown

ATTRIBUTES = r"""[\s,;|](?P<all>\{(?:['"].*)?\})$"""
"""What networkx writes after an edge, or the same as JSON."""
REMARK = r"\s#\s.*"
"""After an edge."""
RANKED = "nodes", "seeds", "labels", "ranking"
"""The tables that may be in one of TREC's formats."""


@dataclass(frozen=True)
class Sample:
    """The first rows under one delimiter."""

    delimiter: str
    rows: list[list[str]]

    @classmethod
    def of(cls, lines: list[str], delimiter: str, quoted: bool = True) -> "Sample":
        rows, bare = [[""]], (line.rstrip() for line in lines)
        with suppress(csv.Error):
            rows = [row.cells for row in records(bare, delimiter, quoted)] or rows
        if quoted and delimiter in "\t " and len(rows[0]) < 2:  # a stray quote
            return cls.of(lines, delimiter, quoted=False)
        return cls(delimiter, [[cell.strip() for cell in row] for row in rows])

    @property
    def width(self) -> int:
        return len(self.rows[0])

    @cached_property
    def columns(self) -> list[list[str]]:
        return [[row[at] for row in self.rows if at < len(row)] for at in range(self.width)]

    @cached_property
    def kinds(self) -> list[str]:
        return [_kind(cells) for cells in self.columns]

    @property
    def is_even(self) -> bool:
        return all(len(row) == self.width for row in self.rows)

    @property
    def may_be_adjacency(self) -> bool:
        """Whether rows differ in length, as no mere slip makes them, and each has its own id."""
        lengths = Counter(map(len, self.rows))
        varies = 3 * max(lengths.values()) <= 2 * len(self.rows) and max(lengths) + len(lengths) > 5
        return varies and len(set(self.columns[0])) == len(self.rows)

    def shares_ids(self, one: int, other: int) -> bool:
        return not set(self.columns[one]).isdisjoint(self.columns[other])

    @property
    def starts_with_data(self) -> bool | None:
        """False if the first row is a header, and None if nothing tells."""
        first, below = self.rows[0], {cell for row in self.rows[1:] for cell in row}
        if any(_kind([cell]) != "text" for cell in first) or below.intersection(first[:2]) - {""}:
            return True
        under = (cells[1:] for cells in self.columns if cells[1:])
        return False if any(all(_kind([c]) != "text" for c in cells) for cells in under) else None


def _kind(cells: list[str]) -> str:
    if all(re.fullmatch(TIME, cell) for cell in cells):
        return "time"
    return "number" if any(len(c) < 50 and re.fullmatch(NUMBER, c) for c in cells) else "text"


def best_sample(name: str, lines: list[str], naming: Naming) -> Sample:
    """A delimiter should cut all lines alike. In an edge list, targets should recur as sources."""

    def merit(sample: Sample) -> tuple[bool, ...]:
        spaced = sample.delimiter == " "
        if sample.width < 2 or (spaced and re.search(r"[,;|] ", lines[0]) and "\t" not in lines[0]):
            return (False,)
        if re.fullmatch(r"\([^)]*", sample.rows[0][0]):  # a piece of a tuple, as in `(0, 1)`
            return (False,)
        fits = is_edges and "text" not in sample.kinds[2:]
        recurs = is_edges and sample.shares_ids(0, 1)
        return True, sample.is_even, recurs, fits or not spaced, sample.kinds[:2] == ["number"] * 2

    is_edges, quoted = "source" in naming.usual, naming.format.quotes != "unquoted"
    if is_edges and naming.format.comments != "no-comments":
        lines = [re.sub(REMARK, "", line) for line in lines]
    if is_edges:
        lines = [re.sub(ATTRIBUTES, "", line.rstrip()) for line in lines]
    order = sorted(naming.format.delimiters, key=lambda delimiter: delimiter != "\t")
    samples = [Sample.of(lines, delimiter, quoted) for delimiter in order]
    best, *tied = (sample for sample in samples if merit(sample) == max(map(merit, samples)))
    spaced = next((sample for sample in tied if sample.delimiter == " "), best)
    if spaced.rows == best.rows or best.width < 2:
        return best
    if spaced.width > best.width or best.delimiter == "\t" or not best.is_even:
        return spaced
    options = (naming.option(naming.format.word_for(s.delimiter)) for s in (best, spaced))
    what = f"{name} can be cut at spaces or at {best.delimiter!r}"
    raise Unreadable(what, shown(lines[0]), f"Give {' or '.join(options)}.")


def trec_layout(lines: list[str], naming: Naming) -> str | None:
    """`qrels` or `run`, if the lines have that form and no likelier one."""
    layout, pattern = _trec_form(naming)
    if not looks_like(pattern, lines) or naming.positions.keys() - naming.shared:
        return None
    sample = Sample.of(lines, " ", quoted=False)
    if layout == "qrels" and sample.kinds[3:] == ["time"]:
        return None
    if all(re.fullmatch(PLAIN_TREC, line.strip()) for line in lines[:20]):
        return layout
    if layout == "run" and sample.kinds[5:] == ["text"]:
        return layout
    if naming.positions or sample.width != {"qrels": 4, "run": 6}[layout]:
        return layout if sample.width == 4 and sample.kinds[2] == "text" else None
    if len(set(sample.columns[1])) == 1:  # a filler, though not the usual one
        return layout
    rounds, nodes, grades = (max(len(c.split(".")[0]) for c in own) for own in sample.columns[1:4])
    has_ids = nodes >= max(rounds, grades) or sample.kinds[2] == "text"
    return layout if layout == "qrels" and has_ids else None


def _trec_form(naming: Naming) -> tuple[str, str]:
    return ("qrels", QRELS) if naming.table == "labels" else ("run", RUN)


def field_names(name: str, sample: Sample, naming: Naming) -> list[str]:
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
        raise no_header(name, sample, naming)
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
        return () if _has_third_id(sample) else naming.pair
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


def _has_third_id(sample: Sample) -> bool:
    """As `query source target` and `head relation tail` have, where any two may be the ends."""
    words = [at for at in range(2, sample.width) if sample.kinds[at] == "text"]
    if any(sample.shares_ids(end, at) for at in words for end in (0, 1)):
        return True
    if sample.kinds[:3] == ["number", "text", "number"] and "".join(sample.columns[2]).isdecimal():
        return len(set(sample.columns[2])) >= len(set(sample.columns[1]))  # relations are few
    varied = any(2 * len(set(sample.columns[at])) > len(sample.rows) for at in words)
    return not sample.shares_ids(0, 1) and (
        varied or (sample.width > 3 and sample.shares_ids(1, 2))
    )


def heads_edges(header: Header, sample: Sample, naming: Naming) -> bool:
    """Whether a row that names neither end still shows that it is the header of an edge list."""
    names, rows = header.names, sample.rows[sample.rows[0] == list(map(str.strip, header.names)) :]
    if naming.pair[0] != "source" or len(names) != sample.width or not rows:
        return False
    with_names = Sample(sample.delimiter, [names, *rows]).starts_with_data
    if names_ends(names):  # unless the ids are like that, as in `user1 user2 / user3 user4`
        stem = plain(names[0])[:-1]
        return not (with_names or any(names_ends(r) or plain(r[0]).startswith(stem) for r in rows))
    is_marked = re.match(r"# ?\w", names[0]) and len(names) > 2
    return bool(is_marked) and with_names is False and not _has_third_id(sample)


def no_header(name: str, sample: Sample, naming: Naming) -> Unreadable:
    first, *_ = roles = list(naming.usual)
    known = "" if sample.starts_with_data else " with a usual name"
    how = f"by position, as in {option('columns', {first: 1})}"
    if not sample.starts_with_data:
        how = f"by name, as in {option('columns', {first: NAME})}, or {how}"
    remedy = f"Add one, or give the columns of its roles ({', '.join(roles)}) {how}."
    layout, pattern = _trec_form(naming)
    if naming.table in RANKED and re.fullmatch(pattern, " ".join(sample.rows[0])):
        remedy += f" If it is in TREC's format, give {naming.option(layout)}."
    example = f"it starts with {', '.join(map(shown, sample.rows[0][:6]))}"
    return Unreadable(f"{name} has no header{known}", example, remedy)
