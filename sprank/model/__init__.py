"""A walk's weights by feature name: the content of a model file."""

import json
import logging
import math
from operator import mul
from typing import Annotated, Any, NamedTuple, Self

from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from sprank.errors import InputError
from sprank.model.blocks import BLOCKS, SIDES, Block, Side, side_of
from sprank.options import MOST_HOPS, LinkName, TransformKind
from sprank.storage import Location, PathLike
from sprank.storage.records import Record, Versioned

log = logging.getLogger("sprank")

_LEAST_HOP = 1e-100
"""Were all far below this, the visits would underflow before they are normalised."""
FLOORS = 1e-100, 1e100
"""The range of a floor above 0."""
_NEWER_FIELDS = {"categories": 2, "hops": 2, "floor": 3, "kinds": 3}
"""The first format that can hold each."""
MODEL_FILE = "model.json"
_MOST_BYTES = 64 << 20


class Scale(Record):
    """A feature enters the walk as (x - offset) / scale."""

    offset: float = 0.0
    scale: Annotated[float, Field(gt=0)] = 1.0


UNSCALED = Scale.model_construct()


class Link(NamedTuple):
    """From a sum of weighted features to a weight of the walk."""

    exponential: bool
    """exp(x), in which any weight may be negative; or max(x, 0)."""
    first_weight: float
    least_weight: float


LINKS: dict[LinkName, Link] = {
    "linear": Link(False, 1.0, 0.0),
    "exp": Link(True, 0.0, -math.inf),
}


class Transform(Record):
    """An input computed from one of the data's features, before scaling."""

    feature: str
    kind: TransformKind
    unit: Annotated[float, Field(gt=0)] = 1.0
    """`log` is sign(x) log(1 + |x| / unit)."""


Weights = dict[Block, dict[str, float]]
Hops = tuple[Annotated[float, Field(ge=0, le=1e100)], ...]


class KindWeights(Record):
    """Of one kind of query. Its weights add to the shared ones, and its hops multiply them."""

    weights: Weights = {}
    hops: Hops = ()

    @model_serializer(mode="wrap")
    def _without_empty_keys(self, dump: SerializerFunctionWrapHandler) -> Any:
        return {key: value for key, value in dump(self).items() if value}


class Model(Versioned):
    """score = (pi + floor / n)^power * exp(<stay, V>), for the walk's stationary distribution pi.

    With no weights at all this is classical PageRank.
    """

    NEWEST = max(*_NEWER_FIELDS.values(), *(kind.format for kind in BLOCKS.values()))
    restart_prob: Annotated[float, Field(ge=0.0001, lt=1)] = 0.15
    link: LinkName = "linear"
    power: Annotated[float, Field(gt=0)] = 1.0
    floor: float = 0.0
    weights: Weights = {}
    hops: Hops = ()
    """The weight of each length of walk, from 0 steps. Without them, all lengths count alike."""
    scaling: dict[Side, dict[str, Scale]] = {}
    transforms: dict[Side, dict[str, Transform]] = {}
    fill: dict[Side, dict[str, float]] = {}
    """What stands in for a missing value of a feature."""
    categories: dict[Side, dict[str, dict[str, str]]] = {}
    """By categorical column and value, the feature that is 1 for that value and else 0."""
    kinds: dict[Annotated[str, Field(min_length=1)], KindWeights] = {}
    meta: Any = None

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A model in an estimator that an earlier release pickled lacks the newer fields."""
        super().__setstate__(state)
        vars(self).update({"categories": {}, "hops": (), "floor": 0.0, "kinds": {}} | vars(self))

    @model_serializer(mode="wrap")
    def _without_new_keys(self, dump: SerializerFunctionWrapHandler) -> Any:
        """Wherever it is stored, a model that uses nothing new stays as format 1 has it."""
        return {k: v for k, v in dump(self).items() if v or k not in _NEWER_FIELDS}

    @field_validator("floor")
    @classmethod
    def _floor_in_range(cls, floor: float) -> float:
        if floor and not FLOORS[0] <= floor <= FLOORS[1]:
            raise ValueError(f"floor must be 0, or from {FLOORS[0]} to {FLOORS[1]}")
        return floor

    @field_validator("hops")
    @classmethod
    def _some_hop_counts(cls, hops: tuple[float, ...]) -> tuple[float, ...]:
        if len(hops) > MOST_HOPS + 1 or max(hops, default=1) < _LEAST_HOP:
            raise ValueError(
                f"hops needs up to {MOST_HOPS + 1} weights, at least one of {_LEAST_HOP} or more"
            )
        return hops

    @model_validator(mode="after")
    def _kinds_have_the_same_hops(self) -> Self:
        for kind, own in self.kinds.items():
            if own.hops and len(own.hops) != len(self.hops):
                raise ValueError(f"the kind {kind!r} needs as many hops as the model has")
            if own.hops and not _LEAST_HOP <= max(map(mul, self.hops, own.hops)) <= 1e100:
                raise ValueError(f"the kind {kind!r} makes the hops too small or too large")
        return self

    @model_validator(mode="after")
    def _one_indicator_each(self) -> Self:
        for side, columns in self.categories.items():
            names = [name.casefold() for own in columns.values() for name in own.values()]
            if len(set(names)) < len(names) or len(set(map(str.casefold, columns))) < len(columns):
                raise ValueError(f"the {side} categories repeat a column or an indicator's name")
            if any(not v or v != v.strip() for own in columns.values() for v in own):
                raise ValueError(f"a {side} category is empty, or has spaces around it")
        return self

    @model_validator(mode="after")
    def _one_spelling(self) -> Self:
        for side in SIDES:
            rules = (self.scaling, self.transforms, self.fill)
            names = {*self.inputs(side), *(name for rule in rules for name in rule.get(side, {}))}
            spellings: dict[str, str] = {}
            for name in sorted(names | self.features(side) | self.indicators(side).keys()):
                if (other := spellings.setdefault(name.casefold(), name)) != name:
                    raise ValueError(f"the features {other!r} and {name!r} differ only in case")
        return self

    @property
    def every_weights(self) -> list[Weights]:
        """The shared ones, and those of each kind."""
        return [self.weights, *(own.weights for own in self.kinds.values())]

    def inputs(self, side: Side) -> list[str]:
        """The features and transforms that have weights, in canonical order."""
        blocks = (own for of in self.every_weights for b, own in of.items() if side_of(b) == side)
        return sorted(set[str]().union(*blocks), key=str.casefold)

    def of_kind(self, kind: str | None) -> Self:
        """The model without kinds that scores such a query. An unknown kind has the shared one."""
        if not self.kinds:
            return self
        own = self.kinds.get(kind or "") or KindWeights()
        weights = {block: dict(shared) for block, shared in self.weights.items()}
        for block, added in own.weights.items():
            for name, weight in added.items():
                weights[block][name] = weights.setdefault(block, {}).get(name, 0.0) + weight
        hops = tuple(map(mul, self.hops, own.hops)) or self.hops
        return self.but(weights=weights, hops=hops, kinds={})

    def features(self, side: Side) -> set[str]:
        """The numeric columns and the indicators that the data must have."""
        return {self.feature_of(side, name) for name in self.inputs(side)}

    def feature_of(self, side: Side, name: str) -> str:
        """The column that an input comes from."""
        transform = self.transforms.get(side, {}).get(name)
        return transform.feature if transform else name

    def indicators(self, side: Side) -> dict[str, tuple[str, str]]:
        """The column and the value that each stands for."""
        columns = self.categories.get(side, {}).items()
        return {name: (column, value) for column, own in columns for value, name in own.items()}

    def cancels(self, block: Block) -> bool:
        """Under exp, the source's term is a factor of its whole row, which is then normalised."""
        return self.link == "exp" and block == "source"

    @property
    def equal_edges(self) -> bool:
        return all(BLOCKS[block].link_of != "edge" for block in self.weights)

    @property
    def least_format(self) -> int:
        blocks = (BLOCKS[block].format for block in self.weights)
        fields = (format for name, format in _NEWER_FIELDS.items() if getattr(self, name))
        return max([1, *blocks, *fields])

    def scale_of(self, side: Side, name: str) -> Scale:
        return self.scaling.get(side, {}).get(name, UNSCALED)

    def to_json(self) -> bytes:
        version = self.least_format
        always = {"format": version, "restart_prob": self.restart_prob, "link": self.link}
        rest = {
            k: v
            for k, v in self.but(format=version).model_dump().items()
            if v and (k, v) != ("power", 1.0)
        }
        text = json.dumps(always | rest, indent=2, ensure_ascii=False)
        return text.encode(errors="backslashreplace") + b"\n"  # a lone surrogate, as JSON has it

    def save(self, path: PathLike | Location) -> None:
        Location.of(path).write(self.to_json())

    @classmethod
    def load(cls, where: PathLike | Location) -> Self:
        """Read a run folder's model, a model file, or the word `pagerank`."""
        if where == "pagerank":
            return cls()
        location = Location.of(where)
        file = location / MODEL_FILE if location.is_folder() else location
        if not file.exists():
            raise InputError(
                f"There is no model at {location}. Give a finished run's folder, a model file, "
                "or the word pagerank."
            )
        if file.info().size > _MOST_BYTES:
            raise InputError(f"{file} is over {_MOST_BYTES >> 20} MiB: it is no model file.")
        model = cls.from_json(file.read(), file)
        for side in SIDES:
            for name in sorted(model.scaling.get(side, {}).keys() - set(model.inputs(side))):
                log.warning(f"{file} scales the {side} feature {name!r}, which has no weight.")
        return model
