"""The model that training starts from, phi_0, with its inputs fitted on the training queries."""

from collections.abc import Iterable

import numpy as np

from sprank.data.arrays import Flags
from sprank.dataset import Dataset
from sprank.errors import InputError
from sprank.model import SIDES, Block, Model, Scale, Side, Transform, side_of
from sprank.scaling import Summary, summarise
from sprank.settings import Settings
from sprank.space import Space

_KNOTS = (-0.5, 0.5, 1.5)
"""In standard deviations from the mean."""


def starting_space(dataset: Dataset, settings: Settings, training: Flags) -> Space:
    _check_features(dataset, settings)
    if settings.init:
        dataset.require(settings.init, "The init model")
    model = settings.init or Model(link=settings.link, restart_prob=settings.restart_prob)
    model = _with_weights(model, settings, {side: dataset.features(side) for side in SIDES})
    if settings.fill is not None:
        model = _with_fill(dataset, model, settings.fill, training)
    if settings.transforms:
        transforms = _transforms(dataset, model, settings, training)
        model = _with_weights(
            model.but(transforms={"node": transforms}), settings, {"node": transforms}
        )
    if settings.scale == "auto":
        model = _with_scaling(dataset, model, settings.init or Model(), training)
    space = Space(
        model.but(meta=None), settings.learn_restart_prob, settings.learn_power, settings.solver
    )
    return Space(
        space.model_at(np.maximum(space.start, space.lower)),
        space.learns_restart_prob,
        space.learns_power,
        space.solver,
    )


def _check_features(dataset: Dataset, settings: Settings) -> None:
    present = {name.casefold() for side in SIDES for name in dataset.features(side)}
    if lacking := [name for name in settings.features or () if name.casefold() not in present]:
        raise InputError(
            f"These features are not numeric columns of the data: {', '.join(lacking)}."
        )
    if not present:
        raise InputError(
            "The data has no features, so there is nothing to learn. Add numeric columns to the "
            "nodes or edges, or rank it with the model `pagerank`."
        )


def _with_weights(model: Model, settings: Settings, inputs: dict[Side, Iterable[str]]) -> Model:
    """Give these inputs a weight in every block, without changing what an init model scores."""
    blocks: list[Block] = ["restart", "source", "target", "edge", "stay"]
    if model.link == "exp":
        blocks.remove("source")  # it cancels in each row's sum
    if not settings.stay and "stay" not in model.weights:
        blocks.remove("stay")
    weights = dict(model.weights)
    for block in blocks:
        side = side_of(block)
        spelled = {name.casefold(): name for name in (*model.features(side), *model.inputs(side))}
        names = [spelled.get(name.casefold(), name) for name in inputs.get(side, ())]
        if names:
            weights[block] = dict.fromkeys(
                names, _first_weight(model, settings, block)
            ) | weights.get(block, {})
    return model.but(weights=weights)


def _first_weight(model: Model, settings: Settings, block: Block) -> float:
    """Linear weights need a sum above 0, so a group that the init model lacks starts at ones."""
    group = ("restart",) if block == "restart" else ("source", "target", "edge")
    inherited = settings.init and not settings.init.weights.keys().isdisjoint(group)
    return 0.0 if model.link == "exp" or block == "stay" or inherited else 1.0


def _with_fill(dataset: Dataset, model: Model, rule: float | str, training: Flags) -> Model:
    fill = {}
    for side in SIDES:
        summaries = summarise(dataset, model, side, training)
        own = {
            n: summaries[n].mean if rule == "mean" else float(rule)
            for n in model.features(side) & summaries.keys()
        }
        fill[side] = dict(sorted(own.items())) | model.fill.get(side, {})
    return model.but(fill=fill)


def _transforms(
    dataset: Dataset, model: Model, settings: Settings, training: Flags
) -> dict[str, Transform]:
    """The transforms of the node features, by their names as inputs."""
    found = {}
    for feature, summary in summarise(dataset, model, "node", training).items():
        for kind in settings.transforms:
            if kind == "knots":
                found |= _knots(feature, summary)
            else:
                found[f"{kind}({feature})"] = Transform(feature=feature, kind=kind)
    taken = {name.casefold() for name in model.inputs("node")}
    if clash := [name for name in found if name.casefold() in taken]:
        raise InputError(f"The column {clash[0]!r} has the name of a transform. Rename it.")
    return found


def _knots(feature: str, summary: Summary) -> dict[str, Transform]:
    places = (float(f"{summary.mean + knot * summary.deviation:.4g}") for knot in _KNOTS)
    return {
        f"above({feature}, {at:g})": Transform(feature=feature, kind="above", at=at)
        for at in places
        if summary.least < at < summary.most
    }


def _with_scaling(dataset: Dataset, model: Model, init: Model, training: Flags) -> Model:
    scaling: dict[Side, dict[str, Scale]] = {}
    for side in (side for side in SIDES if model.inputs(side)):
        fitted = summarise(dataset, model, side, training)
        scaling[side] = {name: summary.scale(model.link) for name, summary in fitted.items()}
        scaling[side] |= {name: init.scale_of(side, name) for name in init.inputs(side)}
    return model.but(scaling=scaling)
