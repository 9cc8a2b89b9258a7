"""Fit what a model stores about its inputs, on the training queries, from per-query summaries."""

from dataclasses import dataclass

import numpy as np

from sprank.arrays import Flags, Floats, Ints, reduce_groups
from sprank.errors import InputError
from sprank.graphs.batch import Graphs
from sprank.graphs.dataset import Dataset
from sprank.graphs.inputs import columns
from sprank.model import LINKS, LinkName, Model, Scale, Side
from sprank.walk import exact
from sprank.workers.seam import each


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


def summarise(dataset: Dataset, model: Model, side: Side, chosen: Flags) -> dict[str, Summary]:
    """Two passes, since squares are accurate only around the mean."""
    names = model.inputs(side)
    if not names:
        return {}
    least, most, count, total, _ = _moments(dataset, model, side, chosen, np.zeros(len(names)))
    least, most = (np.where(count > 0, bound, 0.0) for bound in (least, most))
    mean = np.clip(total / np.maximum(count, 1), least, most)
    squares = _moments(dataset, model, side, chosen, mean)[4]
    table = np.column_stack([least, most, mean, np.sqrt(squares / np.maximum(count, 1))])
    for name, row in zip(names, table, strict=True):
        if not np.isfinite(row).all():
            raise InputError(f"The feature {name!r} is too large to scale. Take its logarithm.")
    return {name: Summary(*row) for name, row in zip(names, table.tolist(), strict=True)}


def _moments(
    dataset: Dataset, model: Model, side: Side, chosen: Flags, centres: Floats
) -> tuple[Floats, ...]:
    found = each(dataset.shards, _batch_moments, model, side, chosen, centres)
    least, most, sums = zip(*found, strict=True)
    return np.min(least, axis=0), np.max(most, axis=0), *exact.total(sums).reshape(-1, 3).T


def _batch_moments(
    graphs: Graphs, model: Model, side: Side, chosen: Flags, centres: Floats
) -> tuple[Floats, Floats, Ints]:
    starts, chosen = graphs.features(side).starts, chosen[graphs.numbers]
    rows, least, most, sums = np.repeat(chosen, np.diff(starts)), [], [], []
    for values, centre in zip(columns(graphs, model, side), centres, strict=True):
        least.append(np.fmin.reduce(values[rows], initial=np.inf))
        most.append(np.fmax.reduce(values[rows], initial=-np.inf))
        known = ~np.isnan(values)
        values = np.where(known, values - centre, 0.0)
        with np.errstate(over="ignore"):
            terms = known.astype(np.float64), values, values * values
            sums += [reduce_groups(np.add, term, starts, 0.0)[chosen] for term in terms]
    return np.array(least), np.array(most), exact.partial_sum(np.column_stack(sums))
