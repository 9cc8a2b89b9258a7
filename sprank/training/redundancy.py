"""The inputs that would add weights to a model, but nothing to what it can say."""

from functools import partial

import numpy as np

from sprank.arrays import Flags, Floats, Ints, sizes_of
from sprank.datasets.dataset import Dataset
from sprank.datasets.inputs import Input, inputs_in
from sprank.model import Model
from sprank.model.blocks import Side
from sprank.training.splits import sample

_MOST_QUERIES, _MOST_ROWS = 200, 200_000
_SAME = 1 - 1e-6
"""Two inputs with this correlation differ only by their unit, their sign and rounding."""


def shared_inputs(dataset: Dataset, model: Model, side: Side) -> set[str]:
    """Those whose values are the same for all queries."""
    tables = dataset.shared_features(side)
    return {name for table in tables for name in inputs_in(table, model, side)}


def duplicates(dataset: Dataset, model: Model, side: Side, training: Flags) -> set[str]:
    """The inputs that repeat another on a sample of rows. Each set of inputs is compared once.

    A feature stays rather than a transform, and otherwise the first by name.
    """
    indicators = model.indicators(side)
    names = [name for name in model.inputs(side) if name not in indicators]
    names.sort(key=lambda name: name != model.feature_of(side, name))
    queries = sample(dataset, training, _MOST_QUERIES)
    key = side, queries.nonzero()[0].tobytes(), *Input.of(model, side, names).values()
    if key not in dataset.summaries:
        shared = shared_inputs(dataset, model, side)
        values = dataset.by_input(partial(_some_rows, shared), model, side, queries, names)
        tables = [n for n in names if n in shared], [n for n in names if n not in shared]
        dataset.summaries[key] = {
            table[place]
            for table in tables
            for place in _repeats(np.array([np.concatenate(values[name]) for name in table]))
        }
    return set(dataset.summaries[key])


def _some_rows(shared: set[str], name: str, values: Floats, starts: Ints, chosen: Flags) -> Floats:
    """Of each chosen query, evenly spaced."""
    most = _MOST_ROWS if name in shared else _MOST_ROWS // _MOST_QUERIES
    strides = sizes_of(starts) // most + 1
    rows = (values[starts[q] : starts[q + 1] : strides[q]] for q in np.flatnonzero(chosen))
    return np.concatenate([values[:0], *rows])


def _repeats(columns: Floats) -> Ints:
    """The places of those that repeat an earlier one. Sorting makes any workers' sums the same."""
    if min(columns.shape) < 2:
        return np.empty(0, np.int64)
    with np.errstate(all="ignore"):
        same = np.abs(np.corrcoef(columns[:, np.lexsort(columns)])) > _SAME
    return np.flatnonzero(np.tril(same, -1).any(axis=1))
