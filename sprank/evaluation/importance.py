"""What a feature is worth to a model: the metric that is lost when all rows have its mean.

Merely removing its weights would not do. Under the linear link that also changes how sharply the
other features tell rows apart, and can leave a node with no way out. So the weights are removed,
and what they add on average goes to an input that is 1 on every row of the feature's table.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from sprank.arrays import Flags, Floats, Ints, reduce_groups
from sprank.datasets.categories import indicators_in
from sprank.datasets.dataset import Dataset
from sprank.datasets.inputs import features_in
from sprank.engines.losses import HINGE_LOSS
from sprank.evaluation.comparison import Rules, open_evaluator, require_labels
from sprank.model import LINKS, Model, Scale, Transform
from sprank.model.blocks import SIDES, Block, Side, side_of
from sprank.model.space import Space
from sprank.tables import limits

_ONE = Scale(offset=-(2.0**500), scale=2.0**500)
"""Any value is lost in rounding beside this offset, so it enters the walk as exactly 1."""

_Input = tuple[Side, str]


def importances(dataset: Dataset, model: Model, chosen: Flags, rules: Rules) -> dict[str, float]:
    """By feature, the largest first: the mean drop in the rules' first metric, if it is neutral."""
    drops = drops_by_query(dataset, model, chosen, rules)
    means = {name: float(drop.mean()) for name, drop in drops.items()}
    return dict(sorted(means.items(), key=lambda item: -item[1]))


def drops_by_query(
    dataset: Dataset, model: Model, chosen: Flags, rules: Rules
) -> dict[str, Floats]:
    """By feature, the drop on each chosen query that has labels."""
    require_labels(chosen := chosen & dataset.labelled)
    features = features_of(dataset, model)
    drops = {name: np.zeros(chosen.sum()) for name in features}
    if not any(features.values()):
        return drops
    means = {key: mean for side in SIDES for key, mean in _means(dataset, model, side, chosen)}
    rules = replace(rules.on(dataset), metrics=rules.metrics[:1])
    used = {name: inputs for name, inputs in features.items() if inputs}

    def measured(base: Model, models: Iterable[Model]) -> list[Floats]:
        space = Space(base, tolerance=rules.tolerance)
        with open_evaluator(dataset, space, chosen, rules, HINGE_LOSS) as evaluate:
            return [evaluate(Space(model).start)[chosen, 1] for model in models]

    if model.transforms or model.fill:  # computed inputs are expensive, so one engine serves all
        wide, ones = _with_ones(dataset, model, [key for key, mean in means.items() if mean])
        neutral = (_neutral(wide, inputs, means, ones) for inputs in used.values())
        whole, *rest = measured(wide, [wide, *neutral])
    else:  # these engines read the data where it is, and a new input would make them copy it
        neutral = (_neutral(model, inputs, means, {}) for inputs in used.values())
        whole, *rest = (measured(own, [own])[0] for own in (model, *neutral))
    return drops | {name: whole - values for name, values in zip(used, rest, strict=True)}


def _neutral(
    model: Model, inputs: list[_Input], means: dict[_Input, float], ones: dict[_Input, str]
) -> Model:
    """An input without a partner among `ones` becomes an input of ones itself."""
    model = model.model_copy(deep=True)
    partners = {key: ones.get(key, key[1]) for key in inputs}
    if len(inputs) > limits.INDICATORS:  # an input of ones is no look-up, so they share one
        partners = dict.fromkeys(
            inputs, next((partners[k] for k in inputs if means.get(k)), inputs[0][1])
        )
    for key, one in partners.items():
        if means.get(key):
            model.scaling.setdefault(key[0], {})[one] = _ONE
    for block, weights in _blocks(model):
        side, added = side_of(block), defaultdict[str, float](float)
        for name in [name for name in weights if (side, name) in partners]:
            added[partners[side, name]] += weights[name] * means.get((side, name), 0.0)
            weights[name] = 0.0
        weights |= {one: weights.get(one, 0.0) + weight for one, weight in added.items()}
    return model


def _blocks(model: Model) -> Iterator[tuple[Block, dict[str, float]]]:
    return (block for weights in model.every_weights for block in weights.items())


def features_of(dataset: Dataset, model: Model) -> dict[str, list[_Input]]:
    """The data's features, a categorical column as one, each with the inputs that come from it."""
    found: dict[_Input, list[_Input]] = {}
    for side in SIDES:
        categories = indicators_in(dataset.catalog.request.selections, side).items()
        column_of = {name.casefold(): name for name in dataset.features(side)}
        column_of |= {n.casefold(): column for column, own in categories for n in own.values()}
        found |= {(side, column): [] for column in column_of.values()}
        for name in model.inputs(side):
            found[side, column_of[model.feature_of(side, name).casefold()]].append((side, name))
    uses = Counter(name for _, name in found)
    return {f"{n} ({side})" if uses[n] > 1 else n: own for (side, n), own in found.items()}


def _means(
    dataset: Dataset, model: Model, side: Side, chosen: Flags
) -> Iterator[tuple[_Input, float]]:
    """Of the scaled inputs. Scaling for the exp link has already put the training mean at 0."""
    centred = model.scaling.get(side, {}) if LINKS[model.link].exponential else {}
    if names := [name for name in model.inputs(side) if name not in centred]:
        for name, batches in dataset.by_input(_sums, model, side, chosen, names).items():
            total, rows = map(math.fsum, np.concatenate(batches).T)
            scale = model.scale_of(side, name)
            yield (side, name), (total / rows - scale.offset) / scale.scale if rows else 0.0


def _sums(name: str, values: Floats, starts: Ints, chosen: Flags) -> Floats:
    """[chosen query, (sum, rows)]."""
    return np.column_stack([reduce_groups(np.add, values, starts, 0.0), np.diff(starts)])[chosen]


def _with_ones(
    dataset: Dataset, model: Model, inputs: list[_Input]
) -> tuple[Model, dict[_Input, str]]:
    """The same walk with an input of ones for each table of these inputs, and its name for each."""
    of_seeds = features_in(dataset.catalog.features["seeds"], model, "node")
    taken = {n.casefold() for side in SIDES for n in (*model.inputs(side), *dataset.features(side))}
    free = (f"one#{n}" for n in count() if f"one#{n}" not in taken)
    by_table: dict[tuple[Side, bool], str] = {}
    ones, wide = {}, model.model_copy(deep=True)
    for side, name in inputs:
        feature = model.feature_of(side, name)
        if (table := (side, side == "node" and feature.casefold() in of_seeds)) not in by_table:
            by_table[table] = one = next(free)
            wide.transforms.setdefault(side, {})[one] = Transform(feature=feature, kind="log")
            wide.scaling.setdefault(side, {})[one] = _ONE
            for block, weights in _blocks(wide):
                if side_of(block) == side:
                    weights[one] = 0.0
        ones[side, name] = by_table[table]
    return wide, ones
