"""The small inputs beside a data set: someone's scores, a list of queries, weights of queries."""

import re
from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from sprank.errors import InputError
from sprank.storage import Location, PathLike
from sprank.tables.columns import Columns
from sprank.tables.formats import open_sheet, partitions_above, with_partitions
from sprank.tables.header import find_header
from sprank.tables.headerless import RUN, looks_like
from sprank.tables.names import ROLES, Naming
from sprank.tables.parquet import is_parquet
from sprank.tables.parts import find_files
from sprank.tables.problems import refuse
from sprank.tables.sheet import Sheet, shown
from sprank.tables.source import Kind
from sprank.tables.text import peek, read_text

_QUERIES = Naming({"query": ROLES["query"]}, {})
_SCORES = Naming({**_QUERIES.usual, "node": ROLES["node"], "score": ("score", "prediction")}, {})
_WEIGHTS = Naming({**_QUERIES.usual, "weight": ("weight", "query_weight")}, {})


def is_run(path: PathLike) -> bool:
    """Whether this is a file of scores, or a folder of them, and so no model or training run."""
    try:
        return all(map(_holds_scores, find_files(path)))
    except InputError:
        return False


def read_run(path: PathLike) -> pa.Table:
    """The query, node and score of a TREC run, or of a table with those columns."""
    return _gathered(path, _scores, "scores", ["query", "node"])


def read_query_list(path: PathLike) -> list[str]:
    """The distinct ids of a file with one on each line, or of a table with a query column."""
    queries = [query for file in find_files(path) for query in _queries(file)]
    if not queries:
        raise InputError(f"{Location.of(path)} lists no queries. Write one id on each line.")
    return list(dict.fromkeys(queries))


def read_query_weights(path: PathLike) -> dict[str, float]:
    """The weight of each query in a table with the columns query and weight."""
    weights = _gathered(path, _weights, "weights", ["query"])
    return dict(zip(weights["query"].to_pylist(), weights["weight"].to_pylist(), strict=True))


def _holds_scores(file: Location) -> bool:
    if is_parquet(file):
        return True
    start = peek(file)
    if start.lstrip().startswith("{"):
        return False
    header = find_header(start.replace("\r\n", "\n").replace("\r", "\n"), _SCORES)
    return looks_like(RUN, start) or (header is not None and header.roles > 1)


def _scores(file: Location) -> pa.Table:
    sheet, found = _open(file, _SCORES, "nodes")
    ids = {role: found.ids(found.roles[role]) for role in ("query", "node")}
    scores = found.numbers(found.roles["score"]).cast(pa.float64())
    refuse(found.problems)
    if sheet.delimiter and not sheet.fixed:
        ids = {role: _unguarded(texts) for role, texts in ids.items()}
    return pa.table({**ids, "score": scores})


def _unguarded(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    """Remove the apostrophe that keeps a spreadsheet from taking an id for a formula."""
    number = pc.match_substring_regex(ids, r"^'+[+-]\d+(\.\d+)?$")  # which never gets one
    return pc.if_else(number, ids, pc.replace_substring_regex(ids, r"^'('*[=+\-@\t\r])", r"\1"))


def _queries(file: Location) -> list[str]:
    if not is_parquet(file):
        text = read_text(file).decode()
        if not _has_header(text):
            lines = (re.sub(r'^"(.+)"$', r"\1", line.strip()) for line in text.split("\n"))
            return [line for line in lines if line and not line.startswith("# ")]
    _, found = _open(file, _QUERIES)
    queries = found.ids(found.roles["query"])
    refuse(found.problems)
    return list(queries.unique().to_pylist())


def _has_header(text: str) -> bool:
    """A line of one word is a header only at the top. Further down it is an id."""
    header = find_header(text.lstrip(), _QUERIES, ",;\t|")
    return bool(header and header.roles and (len(header.names) > 1 or header.last_line == 1))


def _weights(file: Location) -> pa.Table:
    _, found = _open(file, _WEIGHTS)
    queries, column = found.ids(found.roles["query"]), found.roles["weight"]
    weights = found.numbers(column).cast(pa.float64())
    found.report(column, "has negative values", pc.less(weights, 0.0), "A weight is 0 or more.")
    refuse(found.problems)
    return pa.table({"query": queries, "weight": weights})


def _open(file: Location, naming: Naming, kind: Kind | None = None) -> tuple[Sheet, Columns]:
    sheet = with_partitions(open_sheet(file, naming, kind), partitions_above(file))
    found = Columns(sheet, naming, takes_options=False)
    found.need(*naming.usual)
    return sheet, found


def _gathered(
    path: PathLike, read: Callable[[Location], pa.Table], what: str, keys: list[str]
) -> pa.Table:
    """The rows of all the files: at least one, and no two with the same keys."""
    table = pa.concat_tables(map(read, find_files(path)))
    if not len(table):
        raise InputError(f"{Location.of(path)} has no {what}.")
    ordered = table.select(keys).sort_by([(key, "ascending") for key in keys])
    same = [pc.equal(column[1:], column[:-1]) for column in ordered.columns]
    if repeats := ordered.slice(1).filter(pc.and_(same[0], same[-1])):
        first = ", ".join(f"{key} {shown(repeats[key][0])}" for key in keys)
        raise InputError(
            f"{Location.of(path)} has {len(repeats):,} repeated rows (first: {first}). "
            "Keep one of each."
        )
    return table
