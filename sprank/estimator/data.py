"""The forms in which Python gives a data set, and how scikit-learn splits them by query."""

import os
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from sprank.datasets.catalog import Catalog, survey
from sprank.datasets.request import KINDS, DataRequest, query_table
from sprank.errors import InputError
from sprank.messages import python_api
from sprank.problems import notify, refuse
from sprank.storage import PathLike
from sprank.tables.discovery import find_parts
from sprank.tables.source import Selection, Source, as_origin
from sprank.wording import counted
from sprank.workers.seam import InProcess

Table: TypeAlias = Any
"""A path or URI, an Arrow table, or a pandas or Polars frame."""
Data: TypeAlias = "PathLike | Mapping[str, Table] | Queries | Table | None"
"""A data folder, or the tables by name: `nodes`, `edges`, `labels`, `seeds` and so on."""

_FORMS = "Give a data folder, or tables named nodes, edges, seeds, labels, candidates and kinds."


class Queries:
    """A data set as a sequence of queries, so that no split can cut through one.

    It takes data as `fit` does. The queries are in the order of `ids`, which is that of text.
    """

    @python_api()
    def __init__(
        self,
        data: Data = None,
        *,
        columns: Mapping[str, str] | None = None,
        formats: Mapping[str, str] | None = None,
        decimal: Literal[".", ","] | None = None,
        **tables: Table,
    ) -> None:
        self._source = source_of(data, tables, Source().overruled(columns, formats, decimal))
        catalog = _catalog(self._source)
        notify(notice for notice in catalog.guesses if notice.warns)
        self.ids: tuple[str, ...] = tuple(catalog.queries.to_pylist())

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def shape(self) -> tuple[int]:
        """scikit-learn indexes what has a shape as it does an array."""
        return (len(self),)

    def __getitem__(self, places: Any) -> Self | str:
        """Some of the queries, by a slice, places or a mask. One place gives that query's id."""
        chosen = np.arange(len(self))[places]
        if not chosen.ndim:
            return self.ids[int(chosen)]
        if len(set(chosen)) < len(chosen):
            raise InputError("A query cannot be taken twice. Weigh it with `query_weights`.")
        part = copy(self)
        part.ids = tuple(self.ids[place] for place in chosen)
        part._source = replace(self._source, queries=part.ids)
        return part

    def __repr__(self) -> str:
        return f"<Queries: {len(self):,}>"


def source_of(
    data: Data, tables: Mapping[str, Table], options: Source, whole: Data = None
) -> Source:
    """`whole` is the data set that a lone frame is a part of."""
    named = dict(data) if isinstance(data, Mapping) else {}
    for what, names in (("keyword", tables), ("table", named)):
        if unknown := [name for name in names if name not in KINDS]:
            is_built = set(unknown) <= {"train", "all"}
            remedy = f"Give one network, such as data[{unknown[0]!r}]." if is_built else _FORMS
            raise InputError(f"Unknown {what} {unknown[0]!r}. {remedy}")
    if isinstance(data, Queries):
        if not len(data):
            raise InputError("These Queries are empty. Choose at least one.")
        source = data._source
    elif isinstance(data, str | os.PathLike):
        source = Source(data)
    elif data is None or isinstance(data, Mapping):
        source = Source()
    elif whole is not None and hasattr(data, "columns"):
        source = _with_frame(source_of(whole, {}, options), data)
    else:
        raise InputError(
            f"{_FORMS} A {type(data).__name__} alone is not enough. To scikit-learn, give "
            "sprank.Queries(data) as X; or give the estimator tables=data, and split the nodes "
            "(a network's seeds) with groups=."
        )
    given = (named | dict(tables)).items()
    origins: dict[str, Any] = {n: as_origin(n, table) for n, table in given if table is not None}
    return replace(source, **origins).overruled(options.columns, options.formats, options.decimal)


def _with_frame(whole: Source, frame: Table) -> Source:
    """The frame's queries, with the frame in place of their nodes or seeds."""
    kind = query_table(whole)
    origin: dict[str, Any] = {kind: as_origin(kind, frame)}
    source = replace(whole, **origin, queries=None)
    own, full = _sizes(source), _sizes(whole)
    if cut := [query for query, size in own.items() if size != full.get(query, size)]:
        raise InputError(
            f"The frame cuts through {counted(len(cut), 'query')}: {cut[0]!r} has {own[cut[0]]:,} "
            f"rows here, and {full[cut[0]]:,} in the {kind} of `tables`. Split by query: give "
            "cv=GroupKFold() and the query column as groups=, or sprank.Queries(data) as X."
        )
    return replace(source, queries=tuple(own))


def _sizes(source: Source) -> dict[str, int]:
    catalog = _catalog(source)
    sizes = zip(catalog.queries.to_pylist(), catalog.own_rows.tolist(), strict=True)
    return {query: size for query, size in sizes if size}


def _catalog(source: Source) -> Catalog:
    keys_only = dict.fromkeys(KINDS, Selection(frozenset()))
    request = DataRequest.of(source, keys_only, labels=bool(find_parts(source, "labels")))
    catalog = survey(request, InProcess())
    refuse(catalog.problems)
    return catalog
