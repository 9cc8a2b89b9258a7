"""The model that training starts from, phi_0."""

from sprank.arrays import Flags
from sprank.datasets.dataset import Dataset
from sprank.errors import InputError
from sprank.messages import option
from sprank.model import Model
from sprank.model.blocks import MOST_GO, SIDES
from sprank.model.space import LEARNED_PROBS, Space
from sprank.training.inputs import Inputs
from sprank.training.settings import Settings

_FIRST_FLOOR = 0.01


def starting_space(
    dataset: Dataset, settings: Settings, training: Flags, prunes: bool = False
) -> Space:
    _check_features(dataset, settings)
    model = settings.init or Model(link=settings.link, restart_prob=settings.restart_prob)
    dataset.require(model, "The init model")
    for side in SIDES:
        if dataset.features(side):
            model = Inputs(dataset, settings, training, side, prunes).add_to(model)
    learned = settings.learn_restart_prob, settings.learn_power
    if settings.hops is not None and not model.hops:
        model = model.but(hops=(1.0,) * (settings.hops + 1))
    if settings.floor and not model.floor:
        model = model.but(floor=_FIRST_FLOOR)
    model = model.but(meta=None, format=model.least_format)
    solving = settings.solver, settings.tolerance
    space = Space(model, *learned, *solving, bool(model.hops), learns_floor=settings.floor)
    if (space.start < space.lower).any():
        raise InputError(
            "The init model has negative weights; the linear link trains none below 0."
        )
    low, high = LEARNED_PROBS
    if settings.learn_restart_prob and not low <= model.restart_prob <= high:
        raise InputError(f"A learned restart probability must start between {low} and {high}.")
    unmoved = "pass" in model.weights and not any(model.weights["pass"].values())
    if unmoved and 1 - model.restart_prob >= MOST_GO and not settings.learn_restart_prob:
        raise InputError(
            f"With {option('pass_', True)} no node restarts less often than {1 - MOST_GO:.2f}, so "
            f"nothing would be learned from that bound. Give a {option('restart_prob')} above it."
        )
    return space


def _check_features(dataset: Dataset, settings: Settings) -> None:
    present = {name.casefold() for side in SIDES for name in dataset.features(side)}
    selections = dataset.catalog.request.selections.values()
    named = present | {name.casefold() for each in selections for name in each.indicators}
    if lacking := [name for name in settings.features or () if name.casefold() not in named]:
        raise InputError(f"These features are not numeric columns: {', '.join(lacking)}.")
    if not present:
        raise InputError(
            "The data has no features, so there is nothing to learn. Add numeric columns to the "
            "nodes or edges, or rank it with the model `pagerank`."
        )
