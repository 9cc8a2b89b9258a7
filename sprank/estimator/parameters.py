"""Tells a parameter that was given at its default from one that was left out."""

from dataclasses import fields
from functools import wraps
from typing import Any, TypeVar

Estimator = TypeVar("Estimator", bound=type[Any])


def noting_keywords(cls: Estimator) -> Estimator:
    """Make a dataclass keep, in `_given`, the names of the keywords that it was made with."""
    plain_init = cls.__init__

    @wraps(plain_init)
    def init(self: Any, **parameters: Any) -> None:
        plain_init(self, **parameters)
        self._given = frozenset(parameters)

    cls.__init__ = init
    return cls


def given_parameters(estimator: Any) -> frozenset[str]:
    """One that has been given them all is a copy, made from `get_params`, and so says nothing."""
    names = frozenset(parameter.name for parameter in fields(estimator))
    return frozenset() if estimator._given >= names else estimator._given & names
