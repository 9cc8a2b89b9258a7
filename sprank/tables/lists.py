"""The small inputs beside a data set: someone's scores, a list of queries, weights of queries."""

import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from sprank.errors import InputError
from sprank.storage import Location, PathLike
from sprank.tables.cells import as_ids, ordinary
from sprank.tables.columns import Columns, open_columns, read_columns
from sprank.tables.declared import json_keys
from sprank.tables.header import find_header
from sprank.tables.headerless import PLAIN_TREC, QRELS, first_lines, looks_like
from sprank.tables.letor import LETOR
from sprank.tables.names import ROLES, Naming, plain
from sprank.tables.numbers import count
from sprank.tables.parquet import is_parquet
from sprank.tables.parts import find_files, find_labels
from sprank.tables.problems import refuse
from sprank.tables.reading import read_part
from sprank.tables.sheet import shown
from sprank.tables.source import Selection, Source
from sprank.tables.text import peek, read_text

_QUERIES = {"query": ROLES["query"]}
_SCORES = {role: ROLES[role] for role in ("query", "node", "score", "rank")}
_WEIGHTS = {role: ROLES[role] for role in ("query", "weight")}
_SCORED = r".+([\s,;|]|::).+([\s,;|]|::)[+-]?[\d.].*"
"""A line with a number after its first two fields."""
_PLAIN = Source()


def is_run(path: PathLike) -> bool:
    """Whether this is a file of scores, or a folder of them, and so no model or training run."""
    try:
        return all(map(_holds_scores, find_files(path)))
    except InputError:
        return False


def read_run(path: PathLike, source: Source = _PLAIN) -> pa.Table:
    """The query, node and score of a TREC run or a table. Without scores, ranks give the order.

    The schema's metadata has the column that played each role.
    """
    return _gathered(path, partial(_scores, source=source), "scores", ["query", "node"])


def chosen_in(runs: Iterable[pa.Table], source: Source) -> frozenset[str]:
    """The roles whose chosen column one of these runs has."""
    roles = (map(bytes.decode, pair) for run in runs for pair in run.schema.metadata.items())
    return frozenset(r for r, name in roles if plain(name) == plain(source.columns.get(r, "")))


def read_query_list(path: PathLike, source: Source = _PLAIN) -> list[str]:
    """The distinct ids of a file with one on each line, or of a table with a query column."""
    queries = [query for file in find_files(path) for query in _queries(file, source)]
    if not queries:
        raise InputError(f"{Location.of(path)} lists no queries. Write one id on each line.")
    return list(dict.fromkeys(queries))


def read_query_weights(path: PathLike, source: Source = _PLAIN) -> dict[str, float]:
    """The weight of each query in a table with the columns query and weight."""
    weights = _gathered(path, partial(_weights, source=source), "weights", ["query"])
    return dict(zip(weights["query"].to_pylist(), weights["weight"].to_pylist(), strict=True))


def _holds_scores(file: Location) -> bool:
    if is_parquet(file):
        return True
    start, naming = peek(file), Naming.of(_SCORES, _PLAIN, "ranking")
    if start.lstrip().startswith("{"):
        keys = json_keys(start.lstrip().partition("\n")[0])
        return len(keys) > 2 and keys.isdisjoint({"format", "weights"})
    lines, header = first_lines(start), find_header(re.sub("\r\n?", "\n", start), naming)
    if looks_like(LETOR, lines) or (looks_like(QRELS, lines) and looks_like(PLAIN_TREC, lines)):
        return False
    return looks_like(_SCORED, lines[1:] or lines) or bool(header and header.roles > 1)


def _scores(file: Location, source: Source) -> pa.Table:
    found = open_columns(file, Naming.of(_SCORES, source, "ranking"), source.decimal)
    chosen = not source.columns.keys().isdisjoint({"rank", "ranking.rank"})
    by_rank = "rank" in found.roles and (chosen or "score" not in found.roles)
    found.need("query", "node", order := "rank" if by_rank else "score")
    if rivals := found.rivals("query"):
        found.roles["query"] = _most_judged(found, [found.roles["query"], *rivals], source)
    found.log_notices()
    ids = {role: found.ids(found.roles[role]) for role in ("query", "node")}
    values = found.numbers(found.roles[order]).cast(pa.float64())
    refuse(found.problems)
    if found.sheet.delimiter and not found.sheet.fixed:
        ids = {role: _unguarded(texts) for role, texts in ids.items()}
    return pa.table(
        {**ids, "score": pc.negate(values) if by_rank else values}, metadata=found.roles
    )


def _most_judged(found: Columns, names: list[str], source: Source) -> str:
    """Of a query's id and its text, as PyTerrier writes both, the one that the labels use."""
    parts = (replace(part, in_network=True) for part in find_labels(source)[:1])
    judged = [read_part(part, source, Selection()).keys["query"] for part in parts]

    def matches(name: str) -> int:
        return sum(count(pc.is_in(as_ids(ordinary(found.table[name]))[0], ids)) for ids in judged)

    return max(names, key=matches)


def _unguarded(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    """Remove the apostrophe that keeps a spreadsheet from taking an id for a formula."""
    number = pc.match_substring_regex(ids, r"^'+[+-]\d+(\.\d+)?$")  # which never gets one
    return pc.if_else(number, ids, pc.replace_substring_regex(ids, r"^'('*[=+\-@\t\r])", r"\1"))


def _queries(file: Location, source: Source) -> list[str]:
    naming = Naming.of(_QUERIES, source, "queries")
    if not (is_parquet(file) or "queries" in source.formats or "queries.query" in source.columns):
        text = read_text(file).decode()
        if not (re.match(r'\s*\{\s*"', text) or _has_header(text, naming)):
            lines = (re.sub(r'^"(.+)"$', r"\1", line.strip()) for line in text.split("\n"))
            return [line for line in lines if line and not line.startswith("# ")]
    found = read_columns(file, _QUERIES, source, "queries")
    found.need("query")
    queries = found.ids(found.roles["query"])
    refuse(found.problems)
    return list(queries.unique().to_pylist())


def _has_header(text: str, naming: Naming) -> bool:
    """A line of one word is a header only at the top. Further down it is an id."""
    header = find_header(text.lstrip(), naming, ",;\t|")
    return bool(header and header.roles and (len(header.names) > 1 or header.last_line == 1))


def _weights(file: Location, source: Source) -> pa.Table:
    found = read_columns(file, _WEIGHTS, source, "queries")
    found.need(*_WEIGHTS)
    queries, column = found.ids(found.roles["query"]), found.roles["weight"]
    weights = found.numbers(column).cast(pa.float64())
    found.report(column, "has negative values", pc.less(weights, 0.0), "A weight is 0 or more.")
    refuse(found.problems)
    return pa.table({"query": queries, "weight": weights})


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
