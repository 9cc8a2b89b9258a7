"""The losses. This module imports nothing heavy, since the command line's help lists them."""

from typing import Literal

LossName = Literal["hinge", "pairwise", "listwise", "top"]
