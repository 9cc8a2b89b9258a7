"""Raw data to a data set's tables. The command line's help reads this, so it imports little."""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

if TYPE_CHECKING:
    from sprank.shapes.options import BuildOptions
    from sprank.shapes.output import Tables
    from sprank.tables.source import Origin


class Builder(Protocol):
    """The two functions of a shape's module. Keys are subfolders, or "" for the folder itself."""

    def outputs(self, options: BuildOptions) -> Mapping[str, Sequence[str]]:
        """The tables that must not exist yet. They are checked before any input is read."""

    def make_tables(self, origins: Sequence[Origin], options: BuildOptions) -> dict[str, Tables]:
        """Read the raw data, and return each data set's tables by name."""


class Shape(NamedTuple):
    module: str
    options: str
    """The options that it takes and some other shapes refuse."""
    roles: str
    """Likewise the roles of columns that only some shapes have."""
    help: str

    def builder(self) -> Builder:
        return importlib.import_module(f"{__name__}.{self.module}")


_LOG, _PAIRS = "features labels keep", "hide hide_by draws seed categorical where"
SHAPES = {
    "interactions": Shape(
        "networks", f"{_PAIRS} items users dislike", "clicked item", "user, item"
    ),
    "links": Shape("networks", f"{_PAIRS} undirected", "clicked source target", "source, target"),
    "triples": Shape(
        "triples", "hide draws seed ask known", "source relation target", "source, relation, target"
    ),
    "events": Shape("browsing", f"{_LOG} gap", "", "user, time, query (starts a visit), node"),
    "visits": Shape("browsing", f"{_LOG} gap", "", "query, session, node, and position or time"),
    "impressions": Shape(
        "impressions", f"{_LOG} hide seed", "clicked", "query, session, node, position, clicked"
    ),
    "passages": Shape(
        "passages",
        "questions triples labels",
        "id title text question gold source relation target",
        "id, text, and perhaps title",
    ),
}
