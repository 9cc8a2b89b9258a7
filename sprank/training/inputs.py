"""A model's inputs, fitted on the training queries: categories, fills, transforms and scaling."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TypeVar

from sprank.arrays import Flags
from sprank.datasets.categories import indicators_in
from sprank.datasets.dataset import Dataset
from sprank.errors import InputError
from sprank.model import LINKS, Model, Transform
from sprank.model.blocks import BLOCKS, Block, Side, side_of
from sprank.options import TransformKind
from sprank.training.redundancy import duplicates, shared_inputs
from sprank.training.scaling import Summary, summarise
from sprank.training.settings import Settings

T = TypeVar("T")

_OF_ONE_ROW: tuple[TransformKind, ...] = ("log",)
"""The transforms that a network's other rows do not change."""


@dataclass(frozen=True)
class Inputs:
    """Gives a model the features of one table, without changing what an init model scores."""

    dataset: Dataset
    settings: Settings
    training: Flags
    side: Side
    prunes: bool = False
    """Whether to leave out duplicates, and the transforms that depend on a network's other rows."""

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
        if self.prunes:
            repeated = duplicates(self.dataset, model, self.side, self.training)
            inherited = self.settings.init.inputs(self.side) if self.settings.init else ()
            model = without_inputs(model, self.side, repeated.difference(inherited))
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
        shared = shared_inputs(self.dataset, model, self.side) if self.prunes else set()
        transforms = {
            f"{kind}({feature})": _transform(feature, summary, kind)
            for feature, summary in self._summaries(model).items()
            for kind in (_OF_ONE_ROW if feature in shared else self.settings.transforms)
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


def without_inputs(model: Model, side: Side, names: Collection[str]) -> Model:
    """Also without the rules that only they needed, so that data need not have their columns."""

    def kept(rules: Mapping[str, T], unused: Collection[str]) -> dict[str, T]:
        return {name: rule for name, rule in rules.items() if name not in unused}

    weights = {
        b: kept(own, names if side_of(b) == side else ()) for b, own in model.weights.items()
    }
    smaller = model.but(weights={block: own for block, own in weights.items() if own})
    features = model.features(side) - smaller.features(side)
    categories = model.categories.get(side, {}).items()
    columns = [column for column, own in categories if features.issuperset(own.values())]
    unused = {"scaling": names, "transforms": names, "fill": features, "categories": columns}
    return smaller.but(
        **{
            field: rules | {side: kept(rules[side], unused[field])}
            for field in unused
            if side in (rules := getattr(model, field))
        }
    )


def _transform(feature: str, summary: Summary, kind: TransformKind) -> Transform:
    """The logarithm's unit follows the feature's spread, so that its own unit does not matter."""
    unit = summary.deviation / 10 if kind == "log" else 1.0
    return Transform(feature=feature, kind=kind, unit=unit)
