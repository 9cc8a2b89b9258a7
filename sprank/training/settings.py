"""The settings of a training, each checked on its own. `Recipe.of` judges them together."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator

from sprank.engines.losses import Loss, Margins
from sprank.evaluation.comparison import Rules
from sprank.evaluation.metrics import HEADLINE, Metric, with_usual
from sprank.losses import LOSSES
from sprank.messages import bad_settings
from sprank.model import Model
from sprank.model.blocks import SIDES, Side
from sprank.optim.options import Options, checked_as_declared
from sprank.options import NON_NEGATIVE, SETTINGS, TrainingOptions
from sprank.storage.records import Versioned
from sprank.tables.source import Kind, Selection

_Weight = Annotated[float, Field(**NON_NEGATIVE)]


@checked_as_declared
class Settings(TrainingOptions, Options, Versioned):
    """The options of `sprank.options`. These three are stored in a narrower type."""

    NEWEST = max(*(o.format for o in SETTINGS.values()), *(k.format for k in LOSSES.values()))
    init: Model | None = TrainingOptions.init
    margin: str = str(TrainingOptions.margin)
    query_weights: Literal["equal", "balanced"] | Mapping[str, _Weight] = (
        TrainingOptions.query_weights
    )

    @field_validator("margin", mode="before")
    @classmethod
    def _one_spelling(cls, margin: float | str) -> str:
        return str(Margins.parse(margin))

    @field_validator("metric")
    @classmethod
    def _known_metric(cls, name: str | None) -> str | None:
        return None if name is None else str(Metric.parse(name))

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Self:
        return cls.checked(given, bad_settings(), are_options=True)

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """Like `but`, for values from outside."""
        return self.of(dict(self) | dict(changes))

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
        filled = frozenset[str]().union(*self.init.fill.values()) if self.init else False
        selection = Selection(only, frozenset(self.exclude), self.fill is not None or filled)
        node, edge = (self._with_categories(selection, side) for side in SIDES)
        has_floor = self.floor or bool(self.init and self.init.floor)
        return {"nodes": replace(node, needs_seeds=not has_floor), "edges": edge}

    def reads(self, column: str) -> bool:
        """Whether `features` and `exclude` let this column in."""

        def is_among(names: Sequence[str]) -> bool:
            return column.strip().casefold() in (name.strip().casefold() for name in names)

        return not is_among(self.exclude) and (self.features is None or is_among(self.features))

    def _with_categories(self, selection: Selection, side: Side) -> Selection:
        inherited = self.init.categories.get(side, {}) if self.init else {}
        columns = frozenset(filter(self.reads, map(str.strip, (*self.categorical, *inherited))))
        known = {column: names for column, names in inherited.items() if column in columns}
        return replace(selection, categorical=columns, frames=True, indicators=known)

    def to_json(self) -> bytes:
        """In the oldest format that can hold them, without the newer options that are unused."""
        changed = self.changes_from(Settings())
        unused = {name for name in SETTINGS.keys() - changed if SETTINGS[name].format > 1}
        needed = [option.format for name, option in SETTINGS.items() if name not in unused]
        needed.append(LOSSES[self.loss].format)
        if self.init:
            needed.append(min(self.init.least_format, self.NEWEST))
        values = self.model_dump(exclude=unused) | {"format": max(needed)}
        return json.dumps(values, indent=2, ensure_ascii=False).encode() + b"\n"
