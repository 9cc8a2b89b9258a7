"""The margins b of the paper's loss: one number, or one for each pair of grades."""

import math
from dataclasses import dataclass

from sprank.errors import InputError

DEFAULT_MARGIN = 0.01


@dataclass(frozen=True)
class Margins:
    default: float = DEFAULT_MARGIN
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
        return cls(found.get(None, DEFAULT_MARGIN), tuple(pairs))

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
