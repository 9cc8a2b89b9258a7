"""What a user may say about the optimisation. Whatever is left out is found."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from sprank.stored import Record

Positive = Annotated[float, Field(gt=1e-30, lt=1e30)]
NonNegative = Annotated[float, Field(ge=0, lt=1e30)]

_THEORY = "accuracy", "strong_convexity", "regularize", "failure_prob"
_UNUSED = {
    "gf1": ("lipschitz", *_THEORY),
    "lbfgs": ("lipschitz", "radius", "smoothing", "step_size", "directions", "restarts", *_THEORY),
}


class Options(Record):
    method: Literal["gf2", "gf1", "fast", "lbfgs"] = "gf2"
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

    @model_validator(mode="after")
    def _all_apply(self) -> Self:
        for name in _UNUSED.get(self.method, ()):
            if getattr(self, name) != Options.model_fields[name].default:
                raise ValueError(f"the method {self.method} has no use for {name}")
        if (self.regularize or self.failure_prob) and not self.accuracy:
            raise ValueError("regularize and failure_prob need an accuracy to aim at")
        if self.lipschitz and self.strong_convexity > self.lipschitz:
            raise ValueError("strong_convexity cannot exceed lipschitz")
        return self

    def doubles(self, constant: Literal["lipschitz", "radius"]) -> bool:
        if self.restarts == "auto":
            fixed = getattr(self, constant) or (constant == "lipschitz" and self.step_size)
            return self.method in ("gf2", "fast") and not fixed
        return self.restarts in (constant, "both")
