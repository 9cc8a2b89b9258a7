"""A checkpoint: one self-contained file, a line with a checksum followed by JSON."""

import base64
import hashlib
import json
from dataclasses import MISSING
from importlib.resources import files
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, PlainSerializer

from sprank.datasets.fingerprint import Hash
from sprank.errors import InputError
from sprank.model import Model
from sprank.options import SETTINGS
from sprank.run_folder.data_paths import DataPaths
from sprank.storage.records import Versioned

Doubles = Annotated[
    bytes,
    BeforeValidator(lambda value: base64.b64decode(value) if isinstance(value, str) else value),
    PlainSerializer(lambda value: base64.b64encode(value).decode()),
]
"""Little-endian float64 values, stored as Base64."""


class Checkpoint(Versioned):
    NEWEST = 3
    format: int = 3
    recipe: dict[str, Any]
    """As stored: a run whose recipe cannot be followed still has its weights."""
    tables: DataPaths
    fingerprint: dict[str, str]
    hashed_by: Hash
    state: Literal["running", "cut short", "ended"]
    model: Model
    """The best weights so far."""
    journal: Doubles
    """Every answer of the oracle; see `ReplayLog`."""
    seconds: Doubles
    """The training time at each step."""

    @property
    def step(self) -> int:
        return max(len(self.seconds) // 8 - 1, 0)

    @classmethod
    def upgraded(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Format 1 has only settings. The constants that went with them are frozen in a file."""
        if values["format"] == 1 and isinstance(settings := values.pop("settings", None), dict):
            frozen = json.loads(files(__package__).joinpath("format1.json").read_bytes())
            recipe = frozen.get(settings.get("preset") or settings.get("method"), {})
            values["recipe"] = {"settings": settings, **recipe}
        match values:
            case {"recipe": {"settings": dict(settings)}}:
                for name, declared in SETTINGS.items():
                    if declared.format > 1:
                        before = declared.default if declared.before is MISSING else declared.before
                        settings.setdefault(name, before)
        match values:
            case {"recipe": {"method": {"name": "lbfgs"} as method}}:
                method.setdefault("limits_blas", False)
        return values | {"format": 3, "hashed_by": "sha256"} if values["format"] < 3 else values

    def to_bytes(self) -> bytes:
        body = json.dumps(self.model_dump()).encode()
        return _first_line(body) + b"\n" + body

    @classmethod
    def from_bytes(cls, content: bytes, name: Any) -> Self:
        first_line, _, body = content.partition(b"\n")
        if first_line != _first_line(body):
            raise InputError(f"{name} is damaged: its checksum does not match.")
        return cls.from_json(body, name)


def _first_line(body: bytes) -> bytes:
    return b"sprank checkpoint sha256=" + hashlib.sha256(body).hexdigest().encode()
