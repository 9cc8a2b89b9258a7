"""The model that training starts from, phi_0, with its inputs fitted on the training queries."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from sprank.arrays import Flags
from sprank.datasets.categories import indicators_in
from sprank.datasets.dataset import Dataset
from sprank.errors import InputError
from sprank.messages import option
from sprank.model import LINKS, Model, Transform
from sprank.model.blocks import BLOCKS, MOST_GO, SIDES, Block, Side, side_of
from sprank.model.space import LEARNED_PROBS, Space
from sprank.options import TransformKind
from sprank.training.scaling import Summary, summarise
from sprank.training.settings import Settings


def starting_space(dataset: Dataset, settings: Settings, training: Flags) -> Space:
    _check_features(dataset, settings)
    model = settings.init or Model(link=settings.link, restart_prob=settings.restart_prob)
    dataset.require(model, "The init model")
    for side in SIDES:
        if dataset.features(side):
            model = _Inputs(dataset, settings, training, side).add_to(model)
    learned = settings.learn_restart_prob, settings.learn_power
    if settings.hops is not None and not model.hops:
        model = model.but(hops=(1.0,) * (settings.hops + 1))
    model = model.but(meta=None, format=model.least_format)
    space = Space(model, *learned, settings.solver, settings.tolerance, bool(model.hops))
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


@dataclass(frozen=True)
class _Inputs:
    """Gives a model the features of one table, without changing what an init model scores."""

    dataset: Dataset
    settings: Settings
    training: Flags
    side: Side

    def add_to(self, model: Model) -> Model:
        spelled = {name.casefold(): name for name in model.features(self.side)}
        features = [spelled.get(n.casefold(), n) for n in self.dataset.features(self.side)]
        model, unseen = self._categorised(model)
        if not (features := [name for name in features if name not in unseen]):
            return model
        model = self._weighted(model, features)
        if self.settings.fill is not None:
            model = self._filled(model, features, self.settings.fill)
        if self.settings.transforms:
            model = self._transformed(model)
        return self._scaled(model) if self.settings.scale == "auto" else model

    def _categorised(self, model: Model) -> tuple[Model, set[str]]:
        """Add the values that the training queries have. Also returns the others' indicators."""
        found = indicators_in(self.dataset.catalog.request.selections, self.side)
        new = {name for own in found.values() for name in own.values()}
        new -= model.indicators(self.side).keys()
        summaries = self._summaries(self._weighted(Model(), new))
        unseen = {name for name, summary in summaries.items() if not summary.most}
        if new == unseen:
            return model, unseen
        columns = dict(model.categories.get(self.side, {}))
        spelled = {column.casefold(): column for column in columns}
        for column, own in found.items():
            if seen := {value: name for value, name in own.items() if name not in unseen}:
                columns[spelled.get(column.casefold(), column)] = seen
        return model.but(format=2, categories=model.categories | {self.side: columns}), unseen

    def _summaries(self, model: Model) -> dict[str, Summary]:
        return summarise(self.dataset, model, self.side, self.training)

    def _weighted(self, model: Model, inputs: Iterable[str]) -> Model:
        weights = {
            block: dict.fromkeys(inputs, self._first_weight(model, block))
            | model.weights.get(block, {})
            for block in self._blocks(model)
        }
        return model.but(weights=model.weights | weights)

    def _blocks(self, model: Model) -> Iterator[Block]:
        for block, kind in BLOCKS.items():
            is_on = (
                not kind.setting or getattr(self.settings, kind.setting) or block in model.weights
            )
            if is_on and side_of(block) == self.side and not model.cancels(block):
                yield block

    def _first_weight(self, model: Model, block: Block) -> float:
        """Linear weights need a sum above 0, so those that no init model gives start at ones."""
        link_of, init = BLOCKS[block].link_of, self.settings.init
        inherited = init and any(BLOCKS[other].link_of == link_of for other in init.weights)
        return LINKS[model.link].first_weight if link_of and not inherited else 0.0

    def _filled(self, model: Model, features: list[str], rule: float | str) -> Model:
        summaries, indicators = self._summaries(model), model.indicators(self.side)
        features = [name for name in features if name not in indicators]
        fill = {name: summaries[name].mean if rule == "mean" else float(rule) for name in features}
        return model.but(fill=model.fill | {self.side: fill | model.fill.get(self.side, {})})

    def _transformed(self, model: Model) -> Model:
        indicators = model.indicators(self.side)
        transforms = {
            f"{kind}({feature})": _transform(feature, summary, kind)
            for feature, summary in self._summaries(model).items()
            for kind in self.settings.transforms
            if summary.deviation and feature not in indicators
        }
        taken = {name.casefold() for name in model.inputs(self.side)}
        if clash := [name for name in transforms if name.casefold() in taken]:
            raise InputError(f"The column {clash[0]!r} has the name of a transform. Rename it.")
        model = model.but(transforms=model.transforms | {self.side: transforms})
        return self._weighted(model, transforms)

    def _scaled(self, model: Model) -> Model:
        scaling = {name: found.scale(model.link) for name, found in self._summaries(model).items()}
        if init := self.settings.init:
            scaling |= {name: init.scale_of(self.side, name) for name in init.inputs(self.side)}
        return model.but(scaling=model.scaling | {self.side: scaling})


def _transform(feature: str, summary: Summary, kind: TransformKind) -> Transform:
    """The logarithm's unit follows the feature's spread, so that its own unit does not matter."""
    unit = summary.deviation / 10 if kind == "log" else 1.0
    return Transform(feature=feature, kind=kind, unit=unit)
