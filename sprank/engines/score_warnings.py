"""The warnings that go with some queries' scores."""

import logging
from dataclasses import dataclass

from sprank.messages import warn
from sprank.model import Model
from sprank.wording import counted

log = logging.getLogger("sprank")


@dataclass(frozen=True, slots=True)
class ScoreWarnings:
    """Counts of queries."""

    unweighted: int = 0
    """No seed has a restart weight."""
    imprecise: int = 0
    """The scores may miss their tolerance."""

    def __add__(self, other: "ScoreWarnings") -> "ScoreWarnings":
        return ScoreWarnings(self.unweighted + other.unweighted, self.imprecise + other.imprecise)

    def emit(self, model: Model) -> None:
        if self.unweighted and "restart" in model.weights:
            log.warning(
                f"{self.unweighted:,} queries have no restart weight, and restart evenly over "
                "their seeds."
            )
        if self.imprecise:
            warn(
                f"The scores of {counted(self.imprecise, 'query')} may miss their tolerance: this "
                "model needs more range or digits than floating point has. Scale the features, "
                "use smaller weights or a power nearer to 1, or loosen the tolerance."
            )
