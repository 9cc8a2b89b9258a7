"""The flags of a training, each checked on its own. `Recipe.of` judges them together."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator

from sprank.datasets.batch import Unjudged
from sprank.engines.losses import DEFAULT_MARGIN, Loss, Margins
from sprank.evaluation.comparison import Rules
from sprank.evaluation.metrics import HEADLINE, Metric, with_usual
from sprank.losses import LossName
from sprank.model import MOST_HOPS, LinkName, Model, RestartProb, TransformKind
from sprank.model.blocks import SIDES, Side
from sprank.model.space import Solver, Tolerance
from sprank.optim.options import NonNegative, Options
from sprank.storage.records import Versioned
from sprank.tables.source import Kind, Selection

_FORMAT_2 = (
    "unjudged",
    "metric",
    "batch",
    "tolerance",
    "categorical",
    "pass_",
    "hops",
    "validation_queries",
)


class Settings(Options, Versioned):
    NEWEST = 2
    preset: Literal["quality"] | None = None
    link: LinkName = "linear"
    stay: bool = False
    pass_: bool = False
    hops: Annotated[int, Field(ge=0, le=MOST_HOPS)] | None = None
    restart_prob: RestartProb = 0.15
    learn_restart_prob: bool = False
    learn_power: bool = False
    scale: Literal["auto", "none"] = "auto"
    transforms: tuple[TransformKind, ...] = ()
    init: Model | None = None
    solver: Solver = "auto"
    tolerance: Tolerance | None = None

    loss: LossName = "hinge"
    margin: str = str(DEFAULT_MARGIN)
    unjudged: Unjudged | None = None
    """None leaves it to the data."""
    metric: str | None = None
    """What validation chooses by, and the comparison leads with. None is NDCG@10."""
    batch: Annotated[int, Field(ge=0)] | None = None
    """The queries in a step: 0 for all, and None to choose from the sizes."""
    query_weights: Literal["equal", "balanced"] | dict[str, NonNegative] = "equal"

    test_share: Annotated[float, Field(ge=0, lt=1)] = 0.2
    test_queries: tuple[str, ...] | None = None
    validation_queries: tuple[str, ...] | None = None
    features: tuple[str, ...] | None = None
    exclude: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    fill: Literal["mean"] | float | None = None

    @field_validator("margin", mode="before")
    @classmethod
    def _one_spelling(cls, margin: float | str) -> str:
        return str(Margins.parse(margin))

    @field_validator("metric")
    @classmethod
    def _known_metric(cls, name: str | None) -> str | None:
        return None if name is None else str(Metric.parse(name))

    @field_validator(
        "transforms", "test_queries", "validation_queries", "features", "exclude", "categorical"
    )
    @classmethod
    def _as_set(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        return None if names is None else tuple(sorted(set(names)))

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """Like `but`, for values from outside."""
        return self.checked(dict(self) | dict(changes), "Bad settings")

    @property
    def training_loss(self) -> Loss:
        depth = min(max(self.headline.cut or 20, 5), 1000)
        return Loss(self.loss, Margins.parse(self.margin), self.unjudged or "skip", depth)

    @property
    def headline(self) -> Metric:
        return Metric.parse(self.metric) if self.metric else HEADLINE

    def rules(self, more_metrics: Iterable[str] = ()) -> Rules:
        """How the trained model is compared."""
        metrics = with_usual([*filter(None, [self.metric]), *more_metrics])
        return Rules(Margins.parse(self.margin), self.unjudged, metrics, self.tolerance)

    def selections(self) -> dict[Kind, Selection]:
        only = None if self.features is None else frozenset(self.features)
        filled = (
            frozenset(name for fill in self.init.fill.values() for name in fill)
            if self.init
            else False
        )
        selection = Selection(only, frozenset(self.exclude), self.fill is not None or filled)
        node, edge = (self._with_categories(selection, side) for side in SIDES)
        return {"nodes": node, "edges": edge}

    def reads(self, column: str) -> bool:
        """Whether `features` and `exclude` let this column in."""

        def is_among(names: tuple[str, ...]) -> bool:
            return column.strip().casefold() in (name.strip().casefold() for name in names)

        return not is_among(self.exclude) and (self.features is None or is_among(self.features))

    def _with_categories(self, selection: Selection, side: Side) -> Selection:
        inherited = self.init.categories.get(side, {}) if self.init else {}
        columns = frozenset(filter(self.reads, map(str.strip, (*self.categorical, *inherited))))
        known = {column: names for column, names in inherited.items() if column in columns}
        return replace(selection, categorical=columns, frames=True, indicators=known)

    def to_json(self) -> bytes:
        """In format 1, unless a setting needs more."""
        unused = set(_FORMAT_2) - self.changes_from(Settings()).keys()
        newer = len(unused) < len(_FORMAT_2) or self.loss == "top"
        newer |= bool(self.init and self.init.least_format > 1)
        values = self.model_dump(exclude=unused) | {"format": 1 + newer}
        return json.dumps(values, indent=2, ensure_ascii=False).encode() + b"\n"
