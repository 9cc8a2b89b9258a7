"""The table of losses. This module imports nothing heavy, since the command line lists them."""

from typing import Literal, NamedTuple

LossName = Literal["hinge", "pairwise", "listwise", "top"]
HINGE, PAIRWISE, LISTWISE, TOP = range(4)


class LossKind(NamedTuple):
    kernel: int
    """Its branch in `kernels/losses.py`, which serves both engines."""
    is_sum: bool = False
    """Whether it adds up a query's pairs, where others take a mean."""
    visits_pairs: bool = False
    """Whether its time grows with their number."""
    format: int = 1
    """The first format of settings.json that can name it."""


LOSSES: dict[LossName, LossKind] = {
    "hinge": LossKind(HINGE, is_sum=True),
    "pairwise": LossKind(PAIRWISE, visits_pairs=True),
    "listwise": LossKind(LISTWISE),
    "top": LossKind(TOP, format=2),
}
