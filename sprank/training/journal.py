"""The oracle's answers, in order. Playing them back into a search resumes it exactly."""

import logging
import math
from array import array
from collections.abc import Callable

import numpy as np

from sprank.walk.layout import Floats

log = logging.getLogger("sprank")


class Journal:
    """Each entry is a sketch of the question, the number of values, and the values."""

    def __init__(self, stored: bytes = b"") -> None:
        self._entries = array("d", stored)
        self._position = 0
        self.computed = False
        """Whether any answer is new."""

    @property
    def replaying(self) -> bool:
        return self._position < len(self._entries)

    def answer(self, question: Floats, compute: Callable[[], Floats]) -> Floats:
        sketch = _sketch(question)
        if self.replaying and not math.isclose(self._entries[self._position], sketch, rel_tol=1e-7):
            log.warning(
                "The rest of the checkpoint follows another path, as it can on another kind of "
                "CPU or with another SciPy. Those steps are taken again."
            )
            del self._entries[self._position :]
        if not self.replaying:
            values, self.computed = compute(), True
            self._entries.fromlist([sketch, len(values), *values.tolist()])  # whole or not at all
        first = self._position + 2
        self._position = first + int(self._entries[first - 1])
        return np.array(self._entries[first : self._position])

    def to_bytes(self) -> bytes:
        return self._entries.tobytes()


def _sketch(question: Floats) -> float:
    """One number that other points would change, and that rounding hardly does."""
    flat = question.ravel()
    return float(np.abs(flat) @ np.arange(1.0, len(flat) + 1))
