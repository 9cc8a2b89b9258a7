"""Which weights each kind of query learns of its own, and what they are pulled toward."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from sprank.arrays import Floats, Ints
from sprank.datasets.dataset import Dataset
from sprank.engines.losses import Loss
from sprank.errors import InputError
from sprank.model import KindWeights, Model
from sprank.model.blocks import Block, side_of
from sprank.model.space import RANKING_TOLERANCE, Space
from sprank.optim.search import Method
from sprank.tables import limits
from sprank.training.oracle import open_oracle
from sprank.training.splits import shuffled

_Weight = tuple[Block, str]


@dataclass(frozen=True)
class KindsStart:
    space: Space
    strength: float = 0.0
    """Of the penalty on the kinds' coordinates. It comes on top of `l2`."""
    alike: tuple[Ints, ...] = ()
    """Groups of coordinates that move toward their mean move. The others stay near their start."""

    def penalty(self, phis: Floats) -> tuple[Floats, Floats]:
        """With its gradient."""
        moves = phis - self.space.start
        moves[..., : len(self.space.shared)] = 0
        for group in self.alike:
            moves[..., group] -= moves[..., group].mean(axis=-1, keepdims=True)
        return self.strength / 2 * (moves**2).sum(axis=-1), self.strength * moves


def with_kinds(
    dataset: Dataset, space: Space, loss: Loss, weights: Floats, method: Method
) -> KindsStart:
    """Give each kind its namesakes, and the weights by which its loss is steepest at the start.

    The largest kinds come first. The penalty is a fixed prior, so it holds a rare kind near the
    shared model, and hardly a large one.
    """
    pool = np.flatnonzero(weights * dataset.pairs(loss.unjudged))
    if dataset.kinds.take(pool).null_count == len(pool):
        return KindsStart(space)
    members, model, first_loss = _members(dataset, pool), space.model, 0.0
    steepest: dict[str, list[_Weight]] = {}
    with open_oracle(dataset, space, loss, weights, samples=True) as oracle:
        for kind, queries in members.items():
            sample = np.sort(queries[: method.kind_queries])
            found = oracle.gradient(space.start, RANKING_TOLERANCE, sample)
            first_loss += found[0] * len(queries) / len(pool)
            slopes = np.abs(found[1 : 1 + len(space.names)])
            places = np.argsort(-slopes, kind="stable")[: method.kind_weights]
            if kind is not None:
                steepest[kind] = [space.names[p] for p in places if slopes[p] > 1e-9 * slopes.max()]
    groups, namesakes = list(_namesakes(model, steepest)), defaultdict(list)
    for kind, weight in (pair for group in groups for pair in group.items()):
        namesakes[kind].append(weight)
    chosen = {kind: namesakes[kind] + steepest.get(kind, []) for kind in [*steepest, *namesakes]}
    most = min(method.kind_weights, limits.KIND_WEIGHTS // len(chosen))
    kinds = {k: _widened(model.kinds.get(k, KindWeights()), own, most) for k, own in chosen.items()}
    model = model.but(kinds=kinds | model.kinds | kinds)
    space = replace(space, model=model.but(format=model.least_format))
    at = {name: place for place, name in enumerate(space.named(space.start))}
    names = ([(kind, *weight) for kind, weight in group.items()] for group in groups)
    alike = (np.array([at[name] for name in group if name in at]) for group in names)
    strength = method.kind_prior * first_loss / len(pool)
    return KindsStart(space, strength, tuple(group for group in alike if len(group) > 1))


def _members(dataset: Dataset, pool: Ints) -> dict[str | None, list[int]]:
    """Each kind's queries, in an order that looks random."""
    pool, members = pool[np.argsort(shuffled(dataset.queries, "kinds")[pool])], defaultdict(list)
    for query, kind in zip(pool.tolist(), dataset.kinds.take(pool).to_pylist(), strict=True):
        members[kind].append(query)
    if (count := len(members.keys() - {None})) > limits.KINDS:
        raise InputError(
            f"The training queries have {count:,} kinds, and the limit is {limits.KINDS:,}. Leave "
            "the rare ones out of the kinds table."
        )
    return dict(sorted(members.items(), key=lambda item: -len(item[1])))


def _namesakes(model: Model, kinds: Collection[str]) -> Iterator[dict[str, _Weight]]:
    """Where most kinds are values of a column, as relations are, groups of one weight by value.

    One has each value's own indicator, and one its inverse's. What the kinds learn of these in
    common, such as to follow the relation that is asked for, also serves a value without queries.
    """
    for block, weights in model.weights.items():
        for values in model.categories.get(side_of(block), {}).values():
            if 2 * len(values.keys() & kinds) > len(kinds):
                for names in values, {_inverse(value): name for value, name in values.items()}:
                    yield {v: (block, n) for v, n in names.items() if n in weights and v in values}


def _inverse(relation: str) -> str:
    """As `build` spells it, which doubles a name's own carets."""
    carets = len(relation) - len(relation.lstrip("^"))
    return relation[1:] if carets % 2 else f"^{relation}"


def _widened(own: KindWeights, wanted: list[_Weight], most: int) -> KindWeights:
    weights = {block: dict(inherited) for block, inherited in own.weights.items()}
    for block, name in wanted:
        if sum(map(len, weights.values())) < most:
            weights.setdefault(block, {}).setdefault(name, 0.0)
    return own.but(weights=weights)
