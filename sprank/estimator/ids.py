"""sprank's ids are text. The caller's may be of any type."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Literal

import pyarrow as pa
import pyarrow.compute as pc

from sprank.errors import InputError
from sprank.graphs.request import Request
from sprank.tables import Part
from sprank.tables.cells import as_ids, is_text, ordinary
from sprank.tables.reading import stored_column
from sprank.tables.source import Source

IdType = Literal["text", "original"]


def as_text(ids: Iterable[Any], what: str) -> tuple[str, ...]:
    """As a table's ids are read."""
    try:
        if not hasattr(ids, "columns"):
            texts = as_ids(ordinary(pa.chunked_array([pa.array(list(ids))])))[0]
            if len(texts) and not texts.null_count:
                return tuple(texts.to_pylist())
    except (TypeError, ValueError, OverflowError, pa.ArrowException):
        pass
    raise InputError(f"`{what}` takes ids, as text or whole numbers, and at least one.")


def restorer(source: Source, ids: IdType) -> Callable[[pa.Table], pa.Table]:
    """What gives a ranking of this data the ids that were asked for."""
    if ids not in ("text", "original"):
        raise InputError(f"ids is 'text' or 'original', not {ids!r}.")
    return partial(_with_original_ids, source) if ids == "original" else lambda ranking: ranking


def _with_original_ids(source: Source, ranking: pa.Table) -> pa.Table:
    request = Request.of(source, {}, labels=False)

    def stored(kind: str, *roles: str) -> list[tuple[Part, str]]:
        return [(part, role) for part in request.parts if part.kind == kind for role in roles]

    homes = {
        "query": stored("seeds" if request.is_network else "nodes", "query"),
        "node": stored("nodes", "node")
        or stored("edges", "source", "target") + stored("seeds", "node"),
    }
    for name, places in homes.items():
        columns = [stored_column(part, source, role) for part, role in places]
        ranking = ranking.set_column(
            ranking.column_names.index(name), *_original(name, ranking[name], columns)
        )
    return ranking


def _original(name: str, texts: pa.ChunkedArray, columns: list[pa.Table]) -> tuple[pa.Field, Any]:
    """The field keeps its metadata, by which Polars knows its categories."""
    if len(columns) == 1 and pa.types.is_dictionary((field := columns[0].field(0)).type):
        cells = columns[0].column(0)
    else:
        pieces = [ordinary(column.column(0)) for column in columns]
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
    known = as_ids(ordinary(cells))[0].cast(pa.string())
    return field.with_name(name), cells.take(pc.index_in(texts, known))
