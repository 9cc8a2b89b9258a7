"""Passages, triples and questions, from files, a frame or a list of dicts."""

import json
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import pyarrow as pa

from sprank.errors import InputError
from sprank.messages import phrase, warn
from sprank.problems import notify, refuse
from sprank.shapes.options import mark_reading_options
from sprank.shapes.passages.corpus import Passage
from sprank.shapes.passages.graph import ENTITY
from sprank.storage import Location
from sprank.tables.discovery import find_files
from sprank.tables.lenient.columns import Columns
from sprank.tables.lenient.detection import open_table
from sprank.tables.lenient.encoding import peek, read_text
from sprank.tables.lenient.names import TableSpec
from sprank.tables.source import Source, as_origin
from sprank.tables.strict.cells import as_ids, basic_type
from sprank.tables.strict.parquet import wrap_table
from sprank.tables.strict.raw import RawTable, Unreadable, check_size
from sprank.wording import counted, quote

_ID = "id", "passage_id", "chunk_id", "doc_id", "document_id", "corpus_id", "docno", "pid"
_PLAIN = Source()
_JSON = re.compile(r'\s*(\[\s*)?\{\s*"')
_Rows: TypeAlias = list[Mapping[str, Any]]


class _Kind(NamedTuple):
    noun: str
    table: str
    """Its name in `--column` and `--format`."""
    needed: Mapping[str, tuple[str, ...]]
    optional: Mapping[str, tuple[str, ...]]


_PASSAGES = _Kind(
    "passages",
    "log",
    {"id": _ID, "text": ("text", "contents", "content", "page_content", "passage", "body")},
    {"title": ("title",)},
)
_TRIPLES = _Kind(
    "triples",
    "edges",
    {"id": _ID, "source": ("source", "head", "subject"), "target": ("target", "tail", "object")},
    {"relation": ("relation", "predicate")},
)
_QUESTIONS = _Kind(
    "questions",
    "queries",
    {"question": ("question", "question_text", "text")},
    {"query": ("query", "query_id", "qid", "question_id", "id"), "gold": ("gold",)},
)


class Asked(NamedTuple):
    question: str
    gold: list[str]


def read_passages(
    origins: Iterable[Any], triples: Any = None, source: Source = _PLAIN
) -> dict[str, Passage]:
    """By their ids as text. Any other column is metadata, and so are the items of `metadata`."""
    found, stated = list[tuple[str, Passage]](), _read_triples(triples, source)
    for file, rows in (own for origin in origins for own in _tables(origin, _PASSAGES, source)):
        cells = _ids(file, "id"), _texts(file, "title"), _texts(file, "text")
        nulls = file.table[file.roles["text"]].is_null().to_pylist()
        if lost := [
            id for id, title, _, null in zip(*cells, nulls, strict=True) if null and not title
        ]:
            warn(
                f"The text is missing in {counted(len(lost), 'passage')}, such as {quote(lost[0])}."
            )
        skipped = {*file.roles.values(), *file.raw.non_features}
        for row, id, title, text in zip(rows, *cells, strict=True):
            rest = deepcopy({name: cell for name, cell in row.items() if name not in skipped})
            if isinstance(rest.get("metadata"), dict):
                rest = rest.pop("metadata") | rest
            given = row[file.roles["id"]]
            given = id if isinstance(given, str) else given
            found.append((id, Passage(given, title, text, stated.pop(id, ()), rest)))
    passages = _by_id(found, "passages")
    if taken := [id for id in passages if id.startswith(ENTITY)]:
        raise InputError(f"The id {quote(taken[0])} begins as those of entities do. Change it.")
    if stated:
        raise InputError(
            f"A triple has the id {quote(min(stated))}, which is that of no passage given with it."
        )
    return passages


def read_questions(origin: Any, ids: Collection[str], source: Source = _PLAIN) -> dict[str, Asked]:
    """By their ids, or else by their numbers from 0. `ids` are the passages'."""
    found = list[tuple[str, Asked]]()
    for file, rows in _tables(origin, _QUESTIONS, source):
        names = _ids(file, "query") if "query" in file.roles else None
        for at, (row, text) in enumerate(zip(rows, _texts(file, "question"), strict=True)):
            gold = _listed(row.get(file.roles.get("gold", "gold")), ids)
            if unknown := [id for id in gold if id not in ids]:
                where = f"{file.name}, {file.raw.locate(at)}"
                raise InputError(f"{where}: the gold {quote(unknown[0])} is the id of no passage.")
            found.append((names[at] if names else str(len(found)), Asked(text, gold)))
    return _by_id(found, "questions")


def _read_triples(origin: Any, source: Source) -> dict[str, list[tuple[str, ...]]]:
    """Each passage's, distinct and sorted."""
    found = dict[str, set[tuple[str, ...]]]()
    for file, _ in () if origin is None else _tables(origin, _TRIPLES, source):
        ids, heads, tails = (_ids(file, role) for role in _TRIPLES.needed)
        for id, *triple in zip(ids, heads, _texts(file, "relation"), tails, strict=True):
            found.setdefault(id, set()).add(tuple(triple))
    return {id: sorted(own) for id, own in found.items()}


def _tables(origin: Any, kind: _Kind, source: Source) -> Iterator[tuple[Columns, _Rows]]:
    """Each table, and its rows as they were given."""
    spec = TableSpec.of({**kind.needed, **kind.optional}, source, kind.table)
    for raw, dicts in _opened(origin, spec, kind.noun, kind.table in source.formats):
        file = Columns(raw, spec, source.decimal)
        mark_reading_options(file, source, kind.table)
        file.log_notices()
        remedy = f"The {kind.noun} need one column for each of: {', '.join(kind.needed)}."
        refuse(replace(p, remedy=phrase(p.remedy, remedy)) for p in file.lacking(*kind.needed))
        refuse(file.problems)
        clean = dict(zip(raw.table.column_names, file.table.column_names, strict=True))
        rows: _Rows = [{clean[name]: cell for name, cell in row.items()} for row in dicts]
        yield file, rows or file.table.to_pylist()


def _opened(
    origin: Any, spec: TableSpec, noun: str, has_format: bool
) -> list[tuple[RawTable, _Rows]]:
    """With their rows where those may hold what Arrow would refuse or change."""
    name, dicts = f"the table of {noun}", []
    if isinstance(origin, str | os.PathLike):
        first, *others = files = find_files(origin)
        if others or has_format or not _JSON.match(peek(first)):
            return [(_open_file(file, spec), []) for file in files]
        name, origin = str(first), _json_rows(first, spec)
    elif hasattr(origin, "notna") and origin.ndim == 2 and origin.columns.is_unique:
        origin = _pandas_rows(origin)
    elif isinstance(origin, Mapping) and any(isinstance(cell, str) for cell in origin.values()):
        origin = [origin]  # one row: as a column, a text would be taken letter by letter
    if isinstance(origin, list | tuple | Iterator):
        dicts = list(origin)
        origin = _role_columns(dicts, spec, noun)
    table: pa.Table = as_origin(noun, origin)
    return [(wrap_table(name, table), dicts)] if len(table) or dicts else []


def _open_file(file: Location, spec: TableSpec) -> RawTable:
    try:
        return open_table(file, spec)
    except Unreadable as error:
        if not re.search(r"(columns|formats)=\{", (problem := error.problem).remedy):
            raise
        remedy = "Read it with pandas or Polars, and give the frame."  # a Retriever has neither
        raise InputError(str(replace(problem, remedy=remedy))) from None


def _json_rows(file: Location, spec: TableSpec) -> list[Any]:
    """Of JSON Lines, or of one array."""
    (text, notices), rows = read_text(file, spec), list[Any]()
    notify(replace(notice, what=f"{file}: {notice.what}") for notice in notices)
    is_array = text.lstrip().startswith(b"[")
    for above, part in enumerate([text] if is_array else text.split(b"\n")):
        try:
            rows += [json.loads(part)] if part.strip() else []
        except json.JSONDecodeError as error:
            what = f"{file} is neither JSON Lines nor a JSON array"
            raise Unreadable(what, f"line {above + error.lineno}: {error.msg}") from None
        except (ValueError, RecursionError) as error:  # past Python's limits on digits and depth
            raise Unreadable(f"{file} cannot be read", f"line {above + 1}: {error}") from None
    return rows[0] if is_array else rows


def _pandas_rows(frame: Any) -> Any:
    """A named index is a column, and any missing value is None."""
    if named := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(named)
    return frame.astype(object).where(frame.notna(), None).rename(columns=str).to_dict("records")


def _role_columns(rows: list[Any], spec: TableSpec, noun: str) -> dict[str, list[Any]]:
    """The other values stay out of Arrow, in which a column has one type."""
    for row in rows:
        if not (isinstance(row, Mapping) and all(isinstance(key, str) for key in row)):
            raise InputError(f"Each of the {noun} must be a dict by column, not {quote(row)}.")
    header = list(dict.fromkeys(key for row in rows for key in row))
    check_size(f"the table of {noun}", len(rows), len(header))
    used = {name for role in spec.usual if role != "gold" for name in spec.candidates(role, header)}
    return {
        name: [_for_arrow(row.get(name)) if name in used else None for row in rows]
        for name in header
    }


def _for_arrow(cell: Any) -> Any:
    if isinstance(cell, int) and cell.bit_length() > 63:  # as a hash may be
        return str(cell)
    return None if _is_nan(cell) else cell


def _ids(file: Columns, role: str) -> list[str]:
    ids = file.ids(file.roles[role])
    refuse(file.problems)
    return list(ids.to_pylist())


def _texts(file: Columns, role: str) -> list[str]:
    if (column := file.roles.get(role)) is None:
        return [""] * len(file.table)
    try:
        texts = basic_type(file.table[column]).cast(pa.large_string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        kind = file.table[column].type
        raise InputError(f"{file.name}: column {quote(column)} is {kind}, not text.") from None
    return list(texts.fill_null("").to_pylist())


def _listed(cell: Any, ids: Collection[str]) -> list[str]:
    """A list of ids, or one. In a text file they have separators, and perhaps brackets."""
    if cell is None or _is_nan(cell):
        return []
    if isinstance(cell, str) and cell not in ids:
        parts = [part.strip(" '\"") for part in re.split(r"[,;|]|(?<=') (?=')", cell.strip(" []"))]
        cell = [id for part in parts for id in ([part] if part in ids else part.split())]
    cells = cell if isinstance(cell, Iterable) and not isinstance(cell, str) else [cell]
    table: pa.Table = as_origin("gold ids", {"gold": list(cells)})
    return list(dict.fromkeys(as_ids(basic_type(table["gold"]))[0].to_pylist()))


def _is_nan(cell: Any) -> bool:
    return isinstance(cell, float) and cell != cell


def _by_id(rows: list[tuple[str, Any]], noun: str) -> dict[str, Any]:
    if len(found := dict(rows)) < len(rows):
        id, count = Counter(id for id, _ in rows).most_common(1)[0]
        raise InputError(f"{count:,} {noun} have the id {quote(id)}. Give each its own.")
    return found
