"""Which weights each kind of query learns of its own, and how they are pulled toward 0."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from sprank.arrays import Floats
from sprank.datasets.dataset import Dataset
from sprank.engines.losses import Loss
from sprank.errors import InputError
from sprank.model import KindWeights
from sprank.model.space import RANKING_TOLERANCE, Space
from sprank.optim.search import Method
from sprank.tables import limits
from sprank.training.oracle import open_oracle
from sprank.training.splits import shuffled


@dataclass(frozen=True)
class KindsStart:
    space: Space
    strength: float = 0.0
    """Of the penalty on the kinds' coordinates. It comes on top of `l2`."""

    def penalty(self, phis: Floats) -> tuple[Floats, Floats]:
        """With its gradient."""
        moves = phis - self.space.start
        moves[..., : len(self.space.shared)] = 0
        return self.strength / 2 * (moves**2).sum(axis=-1), self.strength * moves


def with_kinds(
    dataset: Dataset, space: Space, loss: Loss, weights: Floats, method: Method
) -> KindsStart:
    """Give each kind the weights by which its queries' loss is steepest at the start.

    The largest kinds come first. The penalty is a fixed prior, so it holds a rare kind near the
    shared model, and hardly a large one.
    """
    pool = np.flatnonzero(weights * dataset.pairs(loss.unjudged))
    if dataset.kinds.take(pool).null_count == len(pool):
        return KindsStart(space)
    pool, members = pool[np.argsort(shuffled(dataset.queries, "kinds")[pool])], defaultdict(list)
    for query, kind in zip(pool, dataset.kinds.take(pool).to_pylist(), strict=True):
        members[kind].append(query)
    if (count := len(members.keys() - {None})) > limits.KINDS:
        raise InputError(
            f"The training queries have {count:,} kinds, and the limit is {limits.KINDS:,}. Leave "
            "the rare ones out of the kinds table."
        )
    most = min(method.kind_weights, limits.KIND_WEIGHTS // count)
    inherited, kinds, first_loss = space.model.kinds, {}, 0.0
    with open_oracle(dataset, space, loss, weights, samples=True) as oracle:
        for kind, queries in sorted(members.items(), key=lambda item: -len(item[1])):
            sample = np.sort(queries[: method.kind_queries])
            found = oracle.gradient(space.start, RANKING_TOLERANCE, sample)
            first_loss += found[0] * len(queries) / len(pool)
            if kind is not None:
                own, slopes = inherited.get(kind, KindWeights()), found[1 : 1 + len(space.names)]
                kinds[kind] = _widened(own, space, np.abs(slopes), most)
    model = space.model.but(kinds=kinds | inherited | kinds)
    space = replace(space, model=model.but(format=model.least_format))
    return KindsStart(space, method.kind_prior * first_loss / len(pool))


def _widened(own: KindWeights, space: Space, slopes: Floats, most: int) -> KindWeights:
    weights = {block: dict(inherited) for block, inherited in own.weights.items()}
    for place in np.argsort(-slopes, kind="stable")[:most]:
        if slopes[place] > 1e-9 * slopes.max() and sum(map(len, weights.values())) < most:
            block, name = space.names[place]
            weights.setdefault(block, {}).setdefault(name, 0.0)
    return own.but(weights=weights)
