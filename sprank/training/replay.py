"""The oracle's answers, in order. Playing them back into a search resumes it exactly."""

import logging
import math
from array import array
from collections.abc import Callable

import numpy as np

from sprank.arrays import Floats

log = logging.getLogger("sprank")

_OTHER_PATH = "follows another path, as it can on another kind of CPU or with another SciPy"
_OTHER_OBJECTIVE = "holds the answers of another objective than its recipe now gives"


class ReplayLog:
    """Each entry is a sketch of the question, the number of values, and the values."""

    def __init__(self, stored: bytes = b"") -> None:
        self._entries, self._position, self._verify_next = array("d", stored), 0, False
        self.computed = False
        """Whether any answer is new."""
        self.may_diverge = False
        """Whether the search is meant to leave the stored path."""

    def begin_stage(self) -> None:
        """The next stored answer is computed again, which ties the stage to its objective."""
        self._verify_next = True

    def answer(self, question: Floats, compute: Callable[[], Floats]) -> Floats:
        sketch, verify, self._verify_next = _sketch(question), self._verify_next, False
        if self._replaying and not math.isclose(
            self._entries[self._position], sketch, rel_tol=1e-7
        ):
            self._drop_the_rest(_OTHER_PATH)
        if self._replaying and verify and not _agree(self._next(), compute()):
            self._drop_the_rest(_OTHER_OBJECTIVE)
        if not self._replaying:
            values, self.computed = compute(), True
            self._entries.fromlist([sketch, len(values), *values.tolist()])  # whole or not at all
        values = self._next()
        self._position += 2 + len(values)
        return values

    @property
    def _replaying(self) -> bool:
        return self._position < len(self._entries)

    def _next(self) -> Floats:
        first = self._position + 2
        return np.array(self._entries[first : first + int(self._entries[first - 1])])

    def _drop_the_rest(self, why: str) -> None:
        if not self.may_diverge:
            log.warning(f"The rest of the checkpoint {why}. Those steps are taken again.")
        del self._entries[self._position :]

    def to_bytes(self) -> bytes:
        return self._entries.tobytes()


def _sketch(question: Floats) -> float:
    """One number that other points would change, and that rounding hardly does."""
    flat = question.ravel()
    return float(np.abs(flat) @ np.arange(1.0, len(flat) + 1))


def _agree(stored: Floats, fresh: Floats) -> bool:
    return len(stored) == len(fresh) and abs(stored - fresh).max() <= 1e-6 * abs(fresh).max()
