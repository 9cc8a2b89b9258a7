"""Everything that decides a training run's result, apart from the data."""

import json
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from sprank.data.source import Kind, Selection
from sprank.model import Link, Model, RestartProb, TransformKind
from sprank.optim.options import NonNegative, Options
from sprank.scoring.margins import DEFAULT_MARGIN, Margins
from sprank.scoring.oracle import Loss
from sprank.scoring.space import Solver
from sprank.stored import Versioned

_FROM_INIT = "link", "restart_prob", "scale", "transforms"
_WITH_PRESET = {
    *("preset", "seed", "steps", "margin", "solver", "query_weights", "restart_prob"),
    *("test_share", "test_queries", "features", "exclude", "fill"),
}


class Settings(Options, Versioned):
    preset: Literal["quality"] | None = None
    link: Link = "linear"
    stay: bool = False
    restart_prob: RestartProb = 0.15
    learn_restart_prob: bool = False
    learn_power: bool = False
    scale: Literal["auto", "none"] = "auto"
    transforms: tuple[TransformKind, ...] = ()
    init: Model | None = None
    solver: Solver = "auto"

    loss: Literal["hinge", "pairwise", "listwise"] = "hinge"
    margin: str = str(DEFAULT_MARGIN)
    query_weights: Literal["equal", "balanced"] | dict[str, NonNegative] = "equal"

    test_share: Annotated[float, Field(ge=0, lt=1)] = 0.2
    test_queries: tuple[str, ...] | None = None
    features: tuple[str, ...] | None = None
    exclude: tuple[str, ...] = ()
    fill: Literal["mean"] | float | None = None

    @field_validator("margin", mode="before")
    @classmethod
    def _one_spelling(cls, margin: float | str) -> str:
        return str(Margins.parse(margin))

    @field_validator("transforms", "test_queries", "features", "exclude")
    @classmethod
    def _as_set(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        return None if names is None else tuple(sorted(set(names)))

    @model_validator(mode="after")
    def _no_conflict(self) -> Self:
        changed = self.changes_from(Settings.model_construct())
        if self.preset and (clash := [name for name in changed if name not in _WITH_PRESET]):
            raise ValueError(f"the preset chooses {', '.join(clash)} itself")
        for name in _FROM_INIT if self.init else ():
            if name in changed and getattr(self, name) != getattr(self.init, name, None):
                raise ValueError(f"{name} comes from the init model, and cannot be changed")
        if self.test_queries is not None and "test_share" in changed:
            raise ValueError("give test_share or test_queries, not both")
        return self

    def changes_from(self, other: "Settings") -> dict[str, tuple[Any, Any]]:
        """The settings that differ, each as (the other's value, this one's)."""
        pairs = {name: (getattr(other, name), value) for name, value in self}
        return {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}

    @property
    def training_loss(self) -> Loss:
        return Loss(self.loss, Margins.parse(self.margin))

    def selections(self) -> dict[Kind, Selection]:
        only = None if self.features is None else frozenset(self.features)
        filled = (
            frozenset(name for fill in self.init.fill.values() for name in fill)
            if self.init
            else False
        )
        selection = Selection(only, frozenset(self.exclude), self.fill is not None or filled)
        return {"nodes": selection, "edges": selection}

    def to_json(self) -> bytes:
        return json.dumps(self.model_dump(), indent=2, ensure_ascii=False).encode() + b"\n"
