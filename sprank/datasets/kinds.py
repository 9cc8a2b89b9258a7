"""The kinds table: which kind each query is of, and which of those a model knows."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sprank.arrays import Ints
from sprank.datasets.batch import Batch
from sprank.model import Model
from sprank.problems import Problem, problems_of
from sprank.tables.strict.cells import as_large
from sprank.wording import counted, quote

B = TypeVar("B", bound=Batch)


def with_kinds(batch: B, problems: list[Problem], rows: pa.Table) -> tuple[B, list[Problem]]:
    """The queries of `rows` are places in the batch. A row may be repeated."""
    if not len(rows):
        return batch, problems
    rows = rows.group_by(["query", "kind"], use_threads=False).aggregate([])
    twice = np.flatnonzero(np.bincount(rows["query"].to_numpy()) > 1)
    conflicts = problems_of(
        "kinds: a query has two different kinds",
        "Keep one row for each query.",
        query=as_large(batch.queries).take(twice),
    )
    places = pc.index_in(np.arange(len(batch.queries)), rows["query"].cast(pa.int64()))
    return replace(batch, kinds=rows["kind"].take(places).combine_chunks()), problems + conflicts


def kinds_in(batch: Batch) -> NDArray[Any]:
    """By query, a text or None."""
    if batch.kinds is None:
        return np.full(len(batch.queries), None)
    return np.array(batch.kinds.to_pylist(), object)


def kind_numbers(kinds: pa.Array, model: Model) -> Ints:
    """Each one's place among the model's kinds, or -1."""
    known = pa.array([kind.encode(errors="surrogatepass") for kind in model.kinds], pa.binary())
    return np.array(pc.index_in(kinds.cast(pa.binary()), known).fill_null(-1), np.int64)


def shared_model_notice(kinds: pa.Array, model: Model) -> str | None:
    """Counts the queries for which a model with kinds has only its shared weights."""
    cases = [f"{counted(kinds.null_count, 'query')} without a kind"] if kinds.null_count else []
    if unknown := kinds.filter(kind_numbers(kinds, model) < 0).drop_null():
        example = quote(pc.min(unknown).as_py())
        cases.append(f"{counted(len(unknown), 'query')} of a kind new to it, such as {example}")
    return f"The model has only its shared weights for {' and '.join(cases)}." if cases else None
