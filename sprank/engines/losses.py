"""A loss with its settings. The hinge has one margin b, or one for each pair of grades."""

import math
from dataclasses import dataclass, field

import numpy as np

from sprank.arrays import Floats, groups_of, streak_ends
from sprank.datasets.batch import Judged
from sprank.errors import InputError
from sprank.kernels.layout import Labels, read_only
from sprank.losses import LOSSES, LossKind, LossName
from sprank.options import ModelOptions, Unjudged

_DEFAULT_MARGIN = float(ModelOptions.margin)


@dataclass(frozen=True)
class Margins:
    default: float = _DEFAULT_MARGIN
    by_grades: tuple[tuple[tuple[float, float], float], ...] = ()
    """((better, worse), margin), sorted."""

    @classmethod
    def parse(cls, margin: float | str) -> "Margins":
        """Read `0.01`, or a list such as `0.01,2:0=0.05,2:1=0.02`."""
        try:
            items = [_item(text) for text in str(margin).split(",")]
            if len(found := dict(items)) < len(items):
                raise ValueError(margin)
        except ValueError:
            raise InputError(
                f"Cannot read the margin {margin!r}. Give a number, or BETTER:WORSE=MARGIN once "
                "for any pairs of grades and a number for the rest, such as 0.01,2:0=0.05."
            ) from None
        pairs = sorted((grades, value) for grades, value in found.items() if grades)
        return cls(found.get(None, _DEFAULT_MARGIN), tuple(pairs))

    def against_zero(self, grades: Floats) -> Floats:
        """The margin between each of these grades and grade 0."""
        margins = np.full(len(grades), self.default, float)
        for (better, worse), margin in self.by_grades:
            margins[(grades == better) & (worse == 0) | (grades == worse) & (better == 0)] = margin
        return margins

    def __str__(self) -> str:
        pairs = (f"{better!r}:{worse!r}={value!r}" for (better, worse), value in self.by_grades)
        return ",".join([repr(self.default), *pairs])


def _item(text: str) -> tuple[tuple[float, float] | None, float]:
    pair, has_pair, margin = text.rpartition("=")
    if not math.isfinite(float(margin)):
        raise ValueError(text)
    if not has_pair:
        return None, float(margin)
    better, worse = map(float, pair.split(":"))
    if not better > worse:
        raise ValueError(text)
    return (better, worse), float(margin)


@dataclass(frozen=True)
class Loss:
    name: LossName = "hinge"
    margins: Margins = field(default_factory=Margins)
    unjudged: Unjudged = "skip"
    depth: int = 10
    """The ranks that the loss `top` cares about."""

    @property
    def kind(self) -> LossKind:
        return LOSSES[self.name]

    def labels(self, judged: Judged) -> Labels:
        """The labels and this loss, as the kernels read them."""
        pairs = dict(self.margins.by_grades)
        named = {g: i + 1 for i, g in enumerate(sorted({g for pair in pairs for g in pair}))}
        table = np.full((len(named) + 1, len(named) + 1), self.margins.default, float)
        for (better, worse), margin in pairs.items():
            table[named[better], named[worse]] = margin
        classes = np.zeros(len(judged.grades), np.int64)
        for grade, index in named.items():
            classes[judged.grades == grade] = index
        query = groups_of(judged.starts)
        lower, ends = streak_ends(query, judged.grades), streak_ends(query, classes)
        nodes = judged.nodes.astype(np.uint32, copy=False)
        given = read_only(judged.starts), read_only(nodes), read_only(judged.grades)
        return Labels(*given, lower, classes, ends, table, self.kind.kernel, self.depth)


HINGE_LOSS = Loss()
