"""What a user may say about the optimisation. Whatever is left out is found."""

from typing import Annotated, Literal

from pydantic import Field

from sprank.storage.records import Record

Positive = Annotated[float, Field(gt=1e-30, lt=1e30)]
NonNegative = Annotated[float, Field(ge=0, lt=1e30)]

THEORY = "accuracy", "strong_convexity", "regularize", "failure_prob"


class Options(Record):
    method: str = "gf2"
    steps: Annotated[int, Field(ge=0)] | None = None
    """Cuts the schedule short. For gf1 it is M."""
    seed: Annotated[int, Field(ge=0)] = 0
    lipschitz: Positive | None = None
    """L."""
    radius: Positive | None = None
    """R. Iterates stay within 2R of the start."""
    accuracy: Positive | None = None
    """epsilon."""
    smoothing: Positive | None = None
    """mu."""
    step_size: Positive | None = None
    """h."""
    strong_convexity: NonNegative = 0.0
    """tau."""
    regularize: bool = False
    """Add tau/2 |x - x0|^2 with tau = epsilon / (2 R^2), to make a convex f strongly convex."""
    failure_prob: Annotated[float, Field(gt=0, lt=1)] | None = None
    """sigma: take enough steps to reach the accuracy with probability 1 - sigma."""
    restarts: Literal["auto", "none", "lipschitz", "radius", "both"] = "auto"
    """What to double until the loss settles. `auto` is whichever of L and R was not given."""
    starts: Annotated[int, Field(ge=1, le=10_000)] = 1
    directions: Annotated[int, Field(ge=1, le=1024)] = 1
    l2: NonNegative = 0.0
    """Minimise f + l2/2 |x - x0|^2."""
