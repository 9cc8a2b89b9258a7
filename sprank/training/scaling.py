"""Fit what a model stores about its inputs, on the training queries, from per-query summaries."""

import hashlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from sprank.arrays import Flags, Floats, Ints, reduce_groups
from sprank.datasets.dataset import Dataset
from sprank.datasets.inputs import Input
from sprank.errors import InputError
from sprank.kernels import exact
from sprank.model import LINKS, Model, Scale
from sprank.model.blocks import Side
from sprank.options import LinkName


@dataclass(frozen=True)
class Summary:
    """Of one input's values, leaving out the missing. All 0 where there are none."""

    least: float
    most: float
    mean: float
    deviation: float

    def scale(self, link: LinkName) -> Scale:
        if LINKS[link].exponential:
            return Scale(offset=self.mean, scale=self.deviation or 1.0)
        offset = min(0.0, self.least)
        return Scale(offset=offset, scale=self.most - offset or 1.0)


_LOOK_UP = Summary(0.0, 1.0, 0.0, 1.0)
"""It leaves such an indicator unscaled: then it stays sparse, and a rare value has little pull."""


def summarise(dataset: Dataset, model: Model, side: Side, chosen: Flags) -> dict[str, Summary]:
    """Each input is summarised once for the same queries."""
    known = dataset.summaries.setdefault((side, hashlib.sha256(chosen.tobytes()).digest()), {})
    inputs = Input.of(model, side, model.inputs(side))
    known |= {inputs[name]: _LOOK_UP for name in dataset.look_ups(side).intersection(inputs)}
    if new := [name for name, own in inputs.items() if own not in known]:
        found = _summaries(dataset, model, side, chosen, new)
        known |= {inputs[name]: summary for name, summary in found.items()}
    return {name: known[own] for name, own in inputs.items()}


def _summaries(
    dataset: Dataset, model: Model, side: Side, chosen: Flags, names: list[str]
) -> dict[str, Summary]:
    """Two passes, since squares are accurate only around the mean."""
    least, most, count, total, _ = _moments(dataset, model, side, chosen, dict.fromkeys(names, 0.0))
    least, most = (np.where(count > 0, bound, 0.0) for bound in (least, most))
    mean = np.clip(total / np.maximum(count, 1), least, most)
    squares = _moments(dataset, model, side, chosen, dict(zip(names, mean, strict=True)))[4]
    table = np.column_stack([least, most, mean, np.sqrt(squares / np.maximum(count, 1))])
    for name, row in zip(names, table, strict=True):
        if not np.isfinite(row).all():
            raise InputError(f"The feature {name!r} is too large to scale. Take its logarithm.")
    return {name: Summary(*row) for name, row in zip(names, table.tolist(), strict=True)}


def _moments(
    dataset: Dataset, model: Model, side: Side, chosen: Flags, centres: dict[str, float]
) -> Floats:
    """[(least, most, count, sum, sum of squares), input]."""
    found = dataset.by_input(
        partial(_column_moments, centres), model, side, chosen, centres
    ).values()
    columns = (zip(*batches, strict=True) for batches in found)
    rows = [[min(least), max(most), *exact.total(sums)] for least, most, sums in columns]
    return np.array(rows).reshape(-1, 5).T


def _column_moments(
    centres: dict[str, float], name: str, values: Floats, starts: Ints, chosen: Flags
) -> tuple[float, float, Ints]:
    own, known = values[np.repeat(chosen, np.diff(starts))], ~np.isnan(values)
    values = np.where(known, values - centres[name], 0.0)
    with np.errstate(over="ignore"):
        terms = known.astype(np.float64), values, values * values
        sums = np.column_stack([reduce_groups(np.add, term, starts, 0.0)[chosen] for term in terms])
    ends = np.fmin.reduce(own, initial=np.inf), np.fmax.reduce(own, initial=-np.inf)
    return *ends, exact.partial_sum(sums)
