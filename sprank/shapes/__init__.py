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
    """The options, and the roles of columns, that it takes and some other shapes do not."""
    help: str

    def builder(self) -> Builder:
        return importlib.import_module(f"{__name__}.{self.module}")


_PAIRS, _LOG = "hide seed categorical clicked", "features labels keep"
SHAPES = {
    "interactions": Shape("networks", f"{_PAIRS} item", "user, item"),
    "links": Shape("networks", f"{_PAIRS} undirected source target", "source, target"),
    "events": Shape("browsing", f"{_LOG} gap", "user, time, query, node: a query starts a visit"),
    "visits": Shape("browsing", f"{_LOG} gap", "query, session, node, and position or time"),
    "impressions": Shape(
        "impressions", f"{_LOG} hide seed clicked", "query, session, node, position, clicked"
    ),
}
