"""Open a file of any supported format. It is detected from the content, not from the name."""

import re
from dataclasses import replace
from itertools import takewhile
from urllib.parse import unquote

import pyarrow as pa

from sprank.messages import NAME, POSITION, option, phrase
from sprank.problems import Problem
from sprank.storage import Location
from sprank.tables.lenient import headerless
from sprank.tables.lenient.delimited import read_delimited
from sprank.tables.lenient.encoding import read_text
from sprank.tables.lenient.header import Header, find_header
from sprank.tables.lenient.headerless import LETOR, Sample, looks_like
from sprank.tables.lenient.names import TableSpec, name_key, names_endpoints
from sprank.tables.source import DELIMITERS
from sprank.tables.strict.cells import as_text
from sprank.tables.strict.formats import (
    Lines,
    read_adjacency,
    read_json_lines,
    read_letor,
    read_matrix,
    read_qrels,
    read_trec_run,
)
from sprank.tables.strict.parquet import RowGroups, is_parquet, read_parquet
from sprank.tables.strict.raw import RawTable, Unreadable
from sprank.tables.strict.text import head
from sprank.wording import quote

_BANNERS = {
    "jsonl": r'\s*((#|//|```).*\n\s*)*(\[\s*)?\{\s*"',  # also below comments, to be refused
    "mtx": r"(?i)\s*%%?MatrixMarket\s",
}
_GRAPH_FILES = {
    "GraphML": r"(?s)\s*(<.*)?<graphml\b",
    "GEXF": r"(?s)\s*(<.*)?<gexf\b",
    "GML": r"(Creator .*\n)?(Version .*\n)?\s*graph\s*\[",
    "Pajek": r"(?i)\s*(\*network.*\s*)?\*vertices\s+\d",
}
_COLONS = r"[^\s,;|:]+::[^\s,;|]+( \d\d:[\d:]+)?"
_OPENKE = r"\d+\s*\n\d+[ \t]\d+[ \t]\d+\s*(\n|$)"
"""The number of facts, and then lines of head, tail and relation."""
_DIRECTION = re.compile(
    r"(?im)(?<![\w/.-])(?P<no>not |non-?)?(?:is_)?(?P<un>un-?)?directed\b(?!\.\w)"
    r"""(?P<false>["']? *[:=] *(?:false|no|0) *(?:[,;)}]|$))?|(?<!\S)(?P<sym>% sym\b)"""
)
"""As in SNAP's `# Undirected graph`, `# directed: false` and KONECT's `% sym`, but not in a
file's name."""


def open_table(
    location: Location, spec: TableSpec, run: RowGroups | None = None, below: Location | None = None
) -> RawTable:
    """With a column for each folder such as `query=007/`: those `below` one, or right above it."""
    in_parquet = spec.format.layout == "parquet" or is_parquet(location)
    raw = read_parquet(location, run) if in_parquet else _read_text(location, spec)
    folders = location.path.removeprefix(below.path if below else "").split("/")[:-1]
    if not below:
        folders = list(takewhile(lambda name: "=" in name, reversed(folders)))
    for key, value in (map(unquote, name.split("=", 1)) for name in folders if "=" in name):
        if name_key(key) not in map(name_key, raw.table.column_names):
            cell = None if value == "__HIVE_DEFAULT_PARTITION__" else value
            cells = pa.repeat(pa.scalar(cell, pa.large_string()), len(raw.table))
            raw.table = raw.table.append_column(key, as_text(pa.chunked_array([cells])))
            raw.non_features[key] = "a partition key"
    return raw


def _read_text(location: Location, spec: TableSpec) -> RawTable:
    text, notices = read_text(location, spec)
    name, start = str(location), head(text)
    lines = headerless.first_lines(start, spec.format.comments)
    if re.match(r"\s*% *bip\b", start) and spec.pair[0] != "query":  # KONECT's two kinds of node
        if spec.pair[0] == "source" and spec.format.direction != "directed":
            what = f"{name} calls itself bipartite, so the same id in its two columns is two nodes"
            command = phrase("build --shape interactions", "from_interactions")
            remedy = f"Use {command}. If not, give {spec.option('directed')}."
            raise Unreadable(what, remedy=remedy)
        spec = replace(spec, chosen={"user": "1", "item": "2", **spec.chosen})
    if "relation" in spec.usual and re.match(_OPENKE, start):
        text, lines = text[text.index(b"\n") :], lines[1:]
        if not spec.positions:
            spec = replace(spec, chosen={"source": "1", "target": "2", "relation": "3"})
    layout = spec.format.layout or _detect_layout(name, start, lines, spec)
    if layout == "jsonl":
        raw = read_json_lines(name, text)
    elif layout == "mtx":
        value = "label" if spec.table == "labels" else "weight"
        raw = read_matrix(name, text, spec.pair, value)
    elif layout in ("qrels", "run", "letor", "adjacency"):
        raw = _read_lines(location, text, layout, spec)
    else:
        raw = _read_table(name, text, lines, spec)
        raw.undirected = _says_undirected(start, lines)
    raw.notices += notices
    if layout in ("qrels", "run") and not spec.format.layout:
        positions = option("columns", {"ROLE": POSITION})
        remedy = f"If not, give {spec.option('headerless')} and {positions}."
        raw.notices.append(Problem(f"no header, so it is read as {raw.form}", "", remedy))
    return raw


def _detect_layout(name: str, start: str, lines: list[str], spec: TableSpec) -> str | None:
    for kind in (kind for kind, banner in _GRAPH_FILES.items() if re.match(banner, start)):
        code = f"networkx.to_pandas_edgelist(networkx.read_{kind.lower()}(FILE)).to_csv(TABLE)"
        undirected = option("undirected", True)
        remedy = f"Save its edges with `{code}`. If they lead both ways, add {undirected}."
        raise Unreadable(f"{name} is a graph in {kind}, and no table", remedy=remedy)
    for layout, banner in _BANNERS.items():
        if re.match(banner, start):
            return layout
    if spec.table in ("nodes", "labels", "ranking") and looks_like(LETOR, lines):
        return "letor"
    return headerless.trec_layout(lines, spec)


def _read_lines(location: Location, text: bytes, layout: str, spec: TableSpec) -> RawTable:
    lines = Lines(str(location), text)
    row_pattern = {"qrels": headerless.QRELS, "run": headerless.RUN}.get(layout, "")
    notices = headerless.drop_comments(lines, text, spec, row_pattern)
    if layout == "qrels":
        raw = read_qrels(lines)
    elif layout == "run":
        headerless.refuse_shifted_fields(lines)
        raw = read_trec_run(lines, with_rank=spec.table == "ranking")
    elif layout == "letor":
        raw = read_letor(lines, location.info().size, with_features=spec.table != "labels")
    else:
        delimiters = DELIMITERS.get(spec.format.separator or "", " ,;|")
        raw = read_adjacency(lines, delimiters, spec.pair)
    raw.notices += notices
    return raw


def _says_undirected(start: str, rows: list[str]) -> bool:
    """Whether the comments at the top of a file do. Rows of hashtags are no comments."""
    top = (line.strip(" ") for line in start.split("\n"))
    is_comment = re.compile(r"\s*(#|%|//|$)").match
    comments = takewhile(lambda line: is_comment(line) and line not in rows[:1], top)
    said = _DIRECTION.search("\n".join(comments))
    return bool(said and sum(map(bool, said.groups())) % 2)  # two denials cancel


def _read_table(name: str, text: bytes, lines: list[str], spec: TableSpec) -> RawTable:
    """Cells between delimiters, with a header or without."""
    stated = spec.format
    if stated.separator == "colons" or (not stated.separator and looks_like(_COLONS, lines)):
        spec = replace(spec, format=stated._replace(separator="colons"))
        text, lines = text.replace(b"::", b"\t"), [line.replace("::", "\t") for line in lines]
    header = None if stated.layout == "headerless" else find_header(head(text), spec)
    is_stated = header and stated.layout == "header" and len(header.names) > 1
    if header and (is_stated or header.roles > 1 or (header.roles and not lines)):
        return read_delimited(name, text, header, spec)
    if not lines:
        raise Unreadable(f"{name} is empty", remedy="Write or copy it again.")
    sample = headerless.best_sample(name, lines, spec)
    if header and not header.roles and sample.width > 1:
        header = find_header(head(text), spec, sample.delimiter)
    if header and (stated.layout == "header" or _is_header(name, header, sample, spec)):
        raw = read_delimited(name, text, header, spec)
        if _is_edge_header(header, sample, spec):
            _name_endpoints(raw, spec)
        return raw
    if sample.may_be_adjacency and not (stated.layout or spec.positions):
        what = f"{name} has no header, and lines of different lengths, as adjacency lists have"
        remedy = f"If each is an id and its neighbours, give {spec.option('adjacency')}."
        raise Unreadable(what, remedy=f"{remedy} If not, give {spec.option('headerless')}.")
    return headerless.read_fields(name, text, spec, sample)


def _is_header(name: str, header: Header, sample: Sample, spec: TableSpec) -> bool:
    """For a row that names at most one role."""
    numbered = [str(at) for at in range(sample.width)]
    chosen = {spec.chosen[role] for role in spec.usual if role in spec.chosen}
    if sample.rows[0] in (numbered, ["", *numbered[:-1]]) and set() < chosen <= {*sample.rows[0]}:
        if "0" in chosen or not sample.rows[0][0]:  # as pandas names columns that have no names
            return True
        what = f"{name} starts with {' '.join(numbered)}, which may be a header or a row"
        raise Unreadable(what, remedy=f"Give {spec.option('header', 'headerless')}.")
    if _is_edge_header(header, sample, spec):
        return True
    is_data = sample.starts_with_data
    if header.roles and (header.titles or not is_data or spec.pair[0] != "source"):
        return not (is_data and spec.positions and not header.titles)
    if is_data is None and not spec.positions:
        is_edge_list = "source" in spec.usual and sample.delimiter in " \t" and sample.width == 2
        if not (is_edge_list or "relation" in spec.usual or sample.may_be_adjacency):
            raise headerless.no_header_error(name, sample, spec)
    return is_data is False


def _is_edge_header(header: Header, sample: Sample, spec: TableSpec) -> bool:
    """Whether a row that names neither end still shows that it is the header of an edge list."""
    names, rows = header.names, sample.rows[sample.rows[0] == list(map(str.strip, header.names)) :]
    if spec.pair[0] != "source" or len(names) != sample.width or not rows:
        return False
    with_names = Sample(sample.delimiter, [names, *rows]).starts_with_data
    if names_endpoints(names):  # unless the ids are like that, as in `user1 user2 / user3 user4`
        stem = name_key(names[0])[:-1]
        has_like_ids = any(names_endpoints(r) or name_key(r[0]).startswith(stem) for r in rows)
        return not (with_names or has_like_ids)
    is_marked = re.match(r"# ?\w", names[0]) and len(names) > 2
    return bool(is_marked) and with_names is False and not sample.has_third_id


def _name_endpoints(raw: RawTable, spec: TableSpec) -> None:
    """The first two columns become source and target, unless another column is one of these."""
    names = raw.table.column_names
    if not any(end in spec.chosen or spec.candidates(end, names) for end in spec.pair):
        raw.table = raw.table.rename_columns([*spec.pair, *names[2:]])
        what = f"its header's {quote(names[0])} and {quote(names[1])} are read as source and target"
        either = f"{option('columns', {'ROLE': NAME})} or {spec.option('headerless')}"
        raw.notices.append(Problem(what, "", f"If not, give {either}."))
