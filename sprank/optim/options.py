"""The optimiser's options, checked. Whatever is left out is found."""

from collections.abc import Sequence
from typing import Annotated, Any, TypeVar, get_args, get_origin

from pydantic import AfterValidator, Field, create_model

from sprank.options import SETTINGS, OptimizerOptions
from sprank.storage.records import Record

R = TypeVar("R", bound=Record)

THEORY = "accuracy", "strong_convexity", "regularize", "failure_prob"


def checked_as_declared(record: type[R]) -> type[R]:
    """Give a record's options their declared limits."""
    fields: dict[str, Any] = {}
    for name, field in record.model_fields.items():
        if option := SETTINGS.get(name):
            fields[name] = _stored_type(field.annotation), Field(field.default, **option.limits)
    return create_model(record.__name__, __base__=record, __module__=record.__module__, **fields)


def _stored_type(kind: Any) -> Any:
    """A sequence of names is a set, and is stored as a sorted tuple."""
    if type(None) in get_args(kind) and get_origin(get_args(kind)[0]) is Sequence:
        return _stored_type(get_args(kind)[0]) | None
    if get_origin(kind) is not Sequence:
        return kind
    (item,) = get_args(kind)
    return Annotated[tuple[item, ...], AfterValidator(lambda names: tuple(sorted(set(names))))]  # type: ignore[valid-type]


@checked_as_declared
class Options(OptimizerOptions, Record):
    method: str = OptimizerOptions.method  # type: ignore[assignment]  # `method_for` refuses an unknown one
