"""Open a file of any supported format as a Sheet. Its content tells the format, not its name.

The user's word comes first, and then what the file declares. The rest is guessed, and said in a
notice; where two readings are both likely, the file is refused with the options that choose one.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import takewhile
from urllib.parse import unquote

import pyarrow as pa

from sprank.problems import Problem
from sprank.spelling import NAME, POSITION, option, phrase
from sprank.storage import Location
from sprank.tables import limits
from sprank.tables.declared import read_json_lines, read_matrix
from sprank.tables.delimited import read_delimited
from sprank.tables.direction import says_undirected
from sprank.tables.fields import read_fields
from sprank.tables.guesses import RANKED, Sample, best_sample, heads_edges, no_header, trec_layout
from sprank.tables.header import Header, find_header
from sprank.tables.headerless import READERS, first_lines, looks_like
from sprank.tables.letor import LETOR, read_letor
from sprank.tables.names import Naming, plain
from sprank.tables.parquet import is_parquet, read_parquet
from sprank.tables.sheet import Sheet, Unreadable, shown
from sprank.tables.text import read_text

_BANNERS = {"jsonl": r'\s*(\[\s*)?\{\s*"', "mtx": r"(?i)\s*%%?MatrixMarket\s"}
_GRAPH_FILES = {
    "GraphML": r"(?s)\s*(<.*)?<graphml\b",
    "GEXF": r"(?s)\s*(<.*)?<gexf\b",
    "GML": r"(Creator .*\n)?(Version .*\n)?\s*graph\s*\[",
    "Pajek": r"(?i)\s*(\*network.*\s*)?\*vertices\s+\d",
}
_COLONS = r"[^\s,;|:]+::[^\s,;|]+( \d\d:[\d:]+)?"


def open_sheet(
    location: Location, naming: Naming, groups: range | None = None, below: Location | None = None
) -> Sheet:
    """With a column for each folder such as `query=007/`: those `below` one, or right above it."""
    in_parquet = naming.format.layout == "parquet" or is_parquet(location)
    sheet = read_parquet(location, groups) if in_parquet else _read_text(location, naming)
    folders = location.path.removeprefix(below.path if below else "").split("/")[:-1]
    if not below:
        folders = list(takewhile(lambda name: "=" in name, reversed(folders)))
    table, asides = sheet.table, dict(sheet.asides)
    for key, value in (map(unquote, name.split("=", 1)) for name in folders if "=" in name):
        if plain(key) not in map(plain, table.column_names):
            cell = pa.scalar(None if value == "__HIVE_DEFAULT_PARTITION__" else value, pa.string())
            table = table.append_column(key, pa.repeat(cell, len(table)))
            asides[key] = "a partition key"
    return replace(sheet, table=table, asides=asides)


def _read_text(location: Location, naming: Naming) -> Sheet:
    text, notices = read_text(location, naming)
    name, start = str(location), _start(text)
    lines = first_lines(start, naming.format.comments)
    if re.match(r"\s*% *bip\b", start) and naming.pair[0] != "query":  # KONECT's two kinds of node
        if naming.pair[0] == "source" and naming.format.direction != "directed":
            what = f"{name} calls itself bipartite, so the same id in its two columns is two nodes"
            command = phrase("build --shape interactions", "from_interactions")
            remedy = f"Use {command}. If not, give {naming.option('directed')}."
            raise Unreadable(what, remedy=remedy)
        naming = replace(naming, chosen={"user": "1", "item": "2", **naming.chosen})
    readers: dict[str, Callable[[str, bytes, Naming], Sheet]] = {
        "jsonl": read_json_lines,
        "mtx": read_matrix,
        "letor": partial(read_letor, stored=location.info().size),
        **READERS,
    }
    layout = naming.format.layout or _layout(name, start, lines, naming)
    if not (layout and layout in readers):
        sheet = _read_table(name, text, lines, naming)
        return replace(sheet.noting(*notices), undirected=says_undirected(start, lines))
    sheet = readers[layout](name, text, naming)
    if layout in ("qrels", "run") and not naming.format.layout:
        positions = option("columns", {"ROLE": POSITION})
        remedy = f"If not, give {naming.option('headerless')} and {positions}."
        notices.append(Problem(f"no header, so it is read as {sheet.form}", "", remedy))
    return sheet.noting(*notices)


def _start(text: bytes) -> str:
    return text[: 2 * limits.LINE_BYTES].decode(errors="ignore")


def _layout(name: str, start: str, lines: list[str], naming: Naming) -> str | None:
    for kind in (kind for kind, banner in _GRAPH_FILES.items() if re.match(banner, start)):
        code = f"networkx.to_pandas_edgelist(networkx.read_{kind.lower()}(FILE)).to_csv(TABLE)"
        undirected = option("undirected", True)
        remedy = f"Save its edges with `{code}`. If they lead both ways, add {undirected}."
        raise Unreadable(f"{name} is a graph in {kind}, and no table", remedy=remedy)
    for layout, banner in _BANNERS.items():
        if re.match(banner, start):
            return layout
    if naming.table in ("nodes", "labels", "ranking") and looks_like(LETOR, lines):
        return "letor"
    return trec_layout(lines, naming) if naming.table in RANKED else None


def _read_table(name: str, text: bytes, lines: list[str], naming: Naming) -> Sheet:
    """Cells between delimiters, with a header or without."""
    words = naming.format
    if words.cells == "colons" or (not words.cells and looks_like(_COLONS, lines)):
        naming = replace(naming, format=words._replace(cells="colons"))
        text, lines = text.replace(b"::", b"\t"), [line.replace("::", "\t") for line in lines]
    header = None if words.layout == "headerless" else find_header(_start(text), naming)
    if header and (header.roles > 1 or (words.layout == "header" and len(header.names) > 1)):
        return read_delimited(name, text, header, naming)
    if not lines:
        if header and header.roles:
            return read_delimited(name, text, header, naming)
        raise Unreadable(f"{name} is empty", remedy="Write or copy it again.")
    sample = best_sample(name, lines, naming)
    if header and not header.roles and sample.width > 1:
        header = find_header(_start(text), naming, sample.delimiter)
    if header and (words.layout == "header" or _is_header(name, header, sample, naming)):
        return _with_ends(read_delimited(name, text, header, naming), header, sample, naming)
    if sample.may_be_adjacency and not (words.layout or naming.positions):
        what = f"{name} has no header, and lines of different lengths, as adjacency lists have"
        remedy = f"If each is an id and its neighbours, give {naming.option('adjacency')}."
        raise Unreadable(what, remedy=f"{remedy} If not, give {naming.option('headerless')}.")
    return read_fields(name, text, naming, sample)


def _is_header(name: str, header: Header, sample: Sample, naming: Naming) -> bool:
    """For a row that names at most one role."""
    numbered = [str(at) for at in range(sample.width)]
    chosen = {naming.chosen[role] for role in naming.usual if role in naming.chosen}
    if sample.rows[0] in (numbered, ["", *numbered[:-1]]) and set() < chosen <= {*sample.rows[0]}:
        if "0" in chosen or not sample.rows[0][0]:  # as pandas names columns that have no names
            return True
        what = f"{name} starts with {' '.join(numbered)}, which may be a header or a row"
        remedy = f"Give {naming.option('header')} or {naming.option('headerless')}."
        raise Unreadable(what, remedy=remedy)
    if heads_edges(header, sample, naming):
        return True
    is_data = sample.starts_with_data
    if header.roles and (header.titles or not is_data or naming.pair[0] != "source"):
        return not (is_data and naming.positions and not header.titles)
    if is_data is None and not naming.positions:
        is_edge_list = "source" in naming.usual and sample.delimiter in " \t" and sample.width == 2
        if not (is_edge_list or sample.may_be_adjacency):
            raise no_header(name, sample, naming)
    return is_data is False


def _with_ends(sheet: Sheet, header: Header, sample: Sample, naming: Naming) -> Sheet:
    """Where a header names neither end, and shows that they come first."""
    names = sheet.table.column_names
    if not heads_edges(header, sample, naming):
        return sheet
    if any(end in naming.chosen or naming.candidates(end, names) for end in naming.pair):
        return sheet
    what = f"its header's {shown(names[0])} and {shown(names[1])} are read as source and target"
    sheet = replace(sheet, table=sheet.table.rename_columns([*naming.pair, *names[2:]]))
    remedy = f"If not, give {option('columns', {'ROLE': NAME})} or {naming.option('headerless')}."
    return sheet.noting(Problem(what, "", remedy))
