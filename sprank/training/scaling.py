"""Fit what a model stores about its inputs, on the training queries, from per-query summaries."""

from dataclasses import dataclass

import numpy as np

from sprank.data.arrays import Flags, reduce_groups
from sprank.data.graphs import Graphs, Shard
from sprank.data.inputs import columns
from sprank.dataset import Dataset
from sprank.errors import InputError
from sprank.model import Link, Model, Scale, Side
from sprank.walk import exact
from sprank.walk.layout import Floats, Ints


@dataclass(frozen=True)
class Summary:
    """Of one input's values, leaving out the missing. All 0 where there are none."""

    least: float
    most: float
    mean: float
    deviation: float

    def scale(self, link: Link) -> Scale:
        if link == "exp":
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
    found = dataset.shards.apply(_shard_moments, model, side, chosen, centres)
    least, most, sums = zip(*(batch for shard in found for batch in shard), strict=True)
    return np.min(least, axis=0), np.max(most, axis=0), *exact.total(sums).reshape(-1, 3).T


def _shard_moments(
    shard: Shard, model: Model, side: Side, chosen: Flags, centres: Floats
) -> list[tuple[Floats, Floats, Ints]]:
    return [
        _batch_moments(graphs, model, side, chosen[graphs.numbers], centres) for graphs in shard
    ]


def _batch_moments(
    graphs: Graphs, model: Model, side: Side, chosen: Flags, centres: Floats
) -> tuple[Floats, Floats, Ints]:
    starts = graphs.features(side).starts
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
