"""A checkpoint: one self-contained file, a line with a checksum followed by JSON."""

import base64
import hashlib
import json
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, PlainSerializer

from sprank.errors import InputError
from sprank.model import Model
from sprank.settings import Settings
from sprank.store.tables import Tables
from sprank.stored import Versioned

Doubles = Annotated[
    bytes,
    BeforeValidator(lambda value: base64.b64decode(value) if isinstance(value, str) else value),
    PlainSerializer(lambda value: base64.b64encode(value).decode()),
]
"""Little-endian float64 values, stored as Base64."""


class Checkpoint(Versioned):
    settings: Settings
    tables: Tables
    fingerprint: dict[str, str]
    state: Literal["running", "cut short", "ended"]
    model: Model
    """The best weights so far."""
    journal: Doubles
    """Every answer of the oracle; see `Journal`."""
    seconds: Doubles
    """The training time at each step."""

    @property
    def step(self) -> int:
        return max(len(self.seconds) // 8 - 1, 0)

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
