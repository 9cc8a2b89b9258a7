"""Fit a setting without each fold of queries, measure it on that fold, and compare two such."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from sprank.arrays import Flags, Floats
from sprank.engines.losses import Loss
from sprank.evaluation.comparison import open_evaluator
from sprank.model import Model
from sprank.model.space import Point, Space
from sprank.training.session import CandidateResult
from sprank.training.settings import Settings
from sprank.training.stage import Stage


@dataclass(frozen=True)
class Validator:
    whole: Stage
    with_losses: bool

    def __call__(self, space: Space, fold: Flags, points: Iterable[Floats]) -> list[Floats]:
        """By point, [query of the fold, (listwise loss, metric)], or only the metric."""
        settings, session = self.whole.settings, self.whole.session
        rules = replace(settings.rules(), metrics=(settings.headline,))
        listwise = Loss("listwise", unjudged=settings.training_loss.unjudged)
        loss, columns = (listwise, [0, -1]) if self.with_losses else (None, [-1])
        with open_evaluator(self.whole.dataset, space, fold, rules, loss) as evaluate:

            def measured(point: Floats) -> Floats:
                found = session.ask(point[None], lambda: evaluate(point)[fold][:, columns].ravel())
                return found.reshape(-1, len(columns))

            session.replay_log.begin_stage()
            return [measured(point) for point in points]


@dataclass(frozen=True)
class FoldFit:
    """On the training queries outside one fold."""

    settings: Settings
    model: Model
    space: Space
    points: list[Floats]
    """By step."""

    @classmethod
    def of(cls, stage: Stage, name: str, steps: int) -> Self:
        points = list[Floats]()
        return cls(stage.settings, stage.run(name, steps, points), stage.space, points)

    def point(self, step: int) -> Floats:
        return self.points[min(step, len(self.points) - 1)]

    def named_point(self, step: int) -> Point:
        return self.space.named(self.point(step))


@dataclass(frozen=True)
class Candidate:
    settings: Settings
    steps: int
    values: Floats = field(default_factory=lambda: np.empty((0, 1)))
    """Of all the validation queries, as a `Validator` gives them."""
    fits: Sequence[FoldFit] = ()
    """By fold."""

    @property
    def model(self) -> Model | None:
        return self.fits[0].model if self.fits else None

    @property
    def score(self) -> float:
        """The mean metric."""
        return float(np.ascontiguousarray(self.values[:, -1]).mean())

    def beats(self, other: "Candidate", standard_errors: float = 1) -> bool:
        return _is_clear(self.values[:, -1] - other.values[:, -1], standard_errors)

    def has_lower_loss(self, other: "Candidate", standard_errors: float = 1) -> bool:
        return _is_clear(other.values[:, 0] - self.values[:, 0], standard_errors)

    def record(self, names: Iterable[str] | None, kept: bool) -> CandidateResult:
        own = None if names is None else {name: getattr(self.settings, name) for name in names}
        return CandidateResult(
            settings=own, steps=self.steps, score=self.score, queries=len(self.values), kept=kept
        )


def _is_clear(gains: Floats, standard_errors: float) -> bool:
    return bool(gains.mean() > standard_errors * gains.std(ddof=1) / math.sqrt(len(gains)))
