"""Base classes for settings and JSON files: frozen, strict about keys, and clear when refused."""

import json
import re
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from sprank.errors import InputError
from sprank.messages import see_flags


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def checked(cls, values: Any, what: str, are_options: bool = False) -> Self:
        """Build from outside input, or raise an InputError that begins with `what`."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            errors = error.errors()[:5]
            text = "; ".join(_describe(own).rstrip(".") for own in errors)
            names = [str(own["loc"][0]) for own in errors if own["loc"] and are_options]
            raise InputError(f"{what}: {text}.{see_flags(*names) if names else ''}") from None

    def but(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def changes_from(self, other: "Record") -> dict[str, tuple[Any, Any]]:
        """The other's fields that differ here, each as (its value, this one's)."""
        pairs = {name: (value, getattr(self, name)) for name, value in other}
        return {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}


class Versioned(Record):
    """A record that is stored as JSON, with the version of its format."""

    NEWEST: ClassVar[int] = 1
    format: int = 1

    @classmethod
    def from_json(cls, content: bytes, name: object) -> Self:
        what = f"{name} is not a valid {cls.__name__.lower()} file"
        try:
            values = json.loads(content, object_pairs_hook=_without_repeats)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{what}: it is damaged or not JSON ({error}).") from None
        version = values.get("format") if isinstance(values, dict) else None
        if type(version) is not int or version < 1:
            example = f'"format": {cls.NEWEST}'
            raise InputError(f"{what}: it needs a whole version number, such as {example}.")
        if version > cls.NEWEST:
            raise NewerFormatError(
                f"{name} has format {version}, and this sprank reads up to format {cls.NEWEST}. "
                "Upgrade sprank."
            )
        return cls.checked(cls.upgraded(values), what)

    @classmethod
    def upgraded(cls, values: dict[str, Any]) -> dict[str, Any]:
        """The content of an older format, as the newest holds it."""
        return values


class NewerFormatError(InputError):
    """The file is sound, but a later release wrote it."""


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if key in values:
            raise ValueError(f"the key {key!r} stands twice")
        values[key] = value
    return values


def _is_pydantics(step: object) -> bool:
    """Whether a step of an error's place names a type that was tried, and not a key."""
    return step == "float" or str(step).startswith(("[key]", "literal[", "dict["))


def _describe(error: Any) -> str:
    place = ".".join(str(step) for step in error["loc"] if not _is_pydantics(step))
    if error["type"] == "extra_forbidden":
        return f"unknown key {place!r}"
    if error["type"] == "value_error":
        return str(error["ctx"]["error"])
    message = error["msg"].replace("Input should", "should")
    message = re.sub(r"[\d.]{20,}", lambda number: f"{float(number[0]):g}", message)  # a limit
    return f"{place} {message} (got {error['input']!r:.40})".lstrip()
