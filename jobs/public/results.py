"""What a trial is asked for, and what it gives."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    ranker: str
    means: Mapping[str, float]
    seconds: float
    settings: str = ""


@dataclass(frozen=True)
class Wanted:
    preset: bool
    rivals: bool
    preset_ranking: bool
    """Whether to write the preset's top-k file, which measuring does not need."""
