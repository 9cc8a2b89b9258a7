"""The small inputs beside a data set: a list of queries, and their weights."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from sprank.errors import InputError
from sprank.problems import merge_notices, notify, refuse
from sprank.storage import Location, PathLike
from sprank.tables.discovery import find_files
from sprank.tables.lenient.columns import read_columns
from sprank.tables.lenient.encoding import read_text
from sprank.tables.lenient.header import find_header
from sprank.tables.lenient.names import ROLES, TableSpec
from sprank.tables.source import Source
from sprank.tables.strict.parquet import is_parquet
from sprank.wording import quote

_QUERIES = {"query": ROLES["query"]}
_WEIGHTS = {role: ROLES[role] for role in ("query", "weight")}
_PLAIN = Source()


def read_query_list(path: PathLike, source: Source = _PLAIN) -> list[str]:
    """The distinct ids of a file with one on each line, or of a table with a query column."""
    queries = [query for file in find_files(path) for query in _queries(file, source)]
    if not queries:
        raise InputError(f"{Location.of(path)} lists no queries. Write one id on each line.")
    return list(dict.fromkeys(queries))


def read_query_weights(path: PathLike, source: Source = _PLAIN) -> dict[str, float]:
    """The weight of each query in a table with the columns query and weight."""
    weights = read_files(path, partial(_weights, source=source), "weights", ["query"])
    return dict(zip(weights["query"].to_pylist(), weights["weight"].to_pylist(), strict=True))


def _queries(file: Location, source: Source) -> list[str]:
    spec = TableSpec.of(_QUERIES, source, "queries")
    is_table = any(spec.format._replace(encoding=None)) or "queries.query" in source.columns
    if not (is_table or is_parquet(file)):
        content, notices = read_text(file, spec)
        if not (re.match(r'\s*\{\s*"', text := content.decode()) or _has_header(text, spec)):
            notify(merge_notices((str(file), notice) for notice in notices))
            lines = (re.sub(r'^"(.+)"$', r"\1", line.strip()) for line in text.split("\n"))
            return [line for line in lines if line and not line.startswith("# ")]
    found = read_columns(file, _QUERIES, source, "queries")
    found.need("query")
    queries = found.ids(found.roles["query"])
    refuse(found.problems)
    return list(queries.unique().to_pylist())


def _has_header(text: str, spec: TableSpec) -> bool:
    """Below the top, one word is an id, and so is a line that lacks a name of the query itself."""
    if not ((header := find_header(text.lstrip(), spec, ",;\t|")) and header.roles):
        return False
    is_named = replace(spec, table="").roles_in(header.names) > 0
    return header.last_line == 1 or (len(header.names) > 1 and is_named)


def _weights(file: Location, source: Source) -> pa.Table:
    found = read_columns(file, _WEIGHTS, source, "queries")
    found.need(*_WEIGHTS)
    queries, column = found.ids(found.roles["query"]), found.roles["weight"]
    weights = found.numbers(column).cast(pa.float64())
    found.report(column, "has negative values", pc.less(weights, 0.0), "A weight is 0 or more.")
    refuse(found.problems)
    return pa.table({"query": queries, "weight": weights})


def read_files(
    path: PathLike, read: Callable[[Location], pa.Table], what: str, keys: list[str]
) -> pa.Table:
    """The rows of all the files: at least one, and no two with the same keys."""
    table = pa.concat_tables(map(read, find_files(path)))
    if not len(table):
        raise InputError(f"{Location.of(path)} has no {what}.")
    ordered = table.select(keys).sort_by([(key, "ascending") for key in keys])
    same = [pc.equal(column[1:], column[:-1]) for column in ordered.columns]
    if repeats := ordered.slice(1).filter(pc.and_(same[0], same[-1])):
        first = ", ".join(f"{key} {quote(repeats[key][0])}" for key in keys)
        raise InputError(
            f"{Location.of(path)} has {len(repeats):,} repeated rows (first: {first}). "
            "Keep one of each, or none if they only pad a ranking to its length."
        )
    return table
