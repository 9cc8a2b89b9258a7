"""sprank's ids are text. The caller's may be of any type."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Literal, TypeAlias, cast

import pyarrow as pa
import pyarrow.compute as pc

from sprank.datasets.request import DataRequest
from sprank.errors import InputError
from sprank.tables.discovery import Part
from sprank.tables.reading import stored_column
from sprank.tables.source import Kind, Selection, Source, as_origin
from sprank.tables.strict.cells import as_ids, basic_type, is_text

IdType: TypeAlias = Literal["text", "original"] | Mapping[str, Iterable[Any]]
"""A mapping has, for `query` or `node`, the caller's own column of those ids."""


def as_text(ids: Iterable[Any], complaint: str) -> tuple[str, ...]:
    """As a table's ids are read."""
    try:
        if not hasattr(ids, "columns"):
            texts = as_ids(basic_type(pa.chunked_array([pa.array(list(ids))])))[0]
            if len(texts) and not texts.null_count:
                return tuple(texts.to_pylist())
    except (TypeError, ValueError, OverflowError, pa.ArrowException):
        pass
    raise InputError(complaint)


def restorer(
    source: Source, ids: IdType, selections: Mapping[Kind, Selection]
) -> Callable[[pa.Table], pa.Table]:
    """What gives a ranking of this data the ids that were asked for."""
    if isinstance(ids, Mapping) and ids.keys() <= {"query", "node"}:
        return partial(_with_ids, {name: [_column(name, own)] for name, own in ids.items()})
    if not isinstance(ids, str) or ids not in ("text", "original"):
        raise InputError("ids is 'text', 'original', or {'query': column, 'node': column}.")
    return lambda ranking: _with_ids(
        _stored_ids(source, selections) if ids == "original" else {}, ranking
    )


def _column(name: str, ids: Any) -> pa.Table:
    """Only as a frame does a series keep its library's own types."""
    frame = ids.to_frame() if hasattr(ids, "to_frame") else {name: ids}
    return cast(pa.Table, as_origin(f"{name} ids", frame)).select([0])


def _stored_ids(source: Source, selections: Mapping[Kind, Selection]) -> dict[str, list[pa.Table]]:
    request = DataRequest.of(source, selections, labels=False)

    def stored(kind: str, *roles: str) -> list[tuple[Part, str]]:
        return [(part, role) for part in request.parts if part.kind == kind for role in roles]

    naming = filter(request.names_queries, (request.query_table, "labels", "candidates", "kinds"))
    homes = {
        "query": [home for kind in naming for home in stored(kind, "query")],
        "node": stored("nodes", "node")
        or stored("edges", "source", "target") + stored("seeds", "node"),
    }
    return {
        name: [stored_column(part, source, role) for part, role in places]
        for name, places in homes.items()
    }


def _with_ids(originals: Mapping[str, list[pa.Table]], ranking: pa.Table) -> pa.Table:
    for name, columns in originals.items():
        field, cells = _original(name, ranking[name], columns)
        if cells.null_count:
            lacking = ranking[name].filter(cells.is_null())[0].as_py()
            raise InputError(f"ids[{name!r}] lacks {lacking!r}. It must hold every {name} ranked.")
        ranking = ranking.set_column(ranking.column_names.index(name), field, cells)
    return ranking


def _original(name: str, texts: pa.ChunkedArray, columns: list[pa.Table]) -> tuple[pa.Field, Any]:
    """The field keeps its metadata, by which Polars knows its categories."""
    if len(columns) == 1 and pa.types.is_dictionary((field := columns[0].field(0)).type):
        cells = columns[0].column(0)
    else:
        pieces = [basic_type(column.column(0)) for column in columns]
        kinds = {pa.string() if is_text(p.type) else p.type for p in pieces if len(p)}
        if kinds <= {pa.string()}:
            return pa.field(name, pa.string()), texts
        if len(kinds) > 1:
            raise InputError(
                f"The {name} ids are of several types ({', '.join(sorted(map(str, kinds)))}), so "
                "none is the original. Give them one type, or leave out `ids`."
            )
        cells = pa.chunked_array([chunk for p in pieces if len(p) for chunk in p.chunks])
        field = pa.field(name, cells.type)
    known = as_ids(basic_type(cells))[0].cast(pa.string())
    return field.with_name(name), cells.take(pc.index_in(texts, known))
