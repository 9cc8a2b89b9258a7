"""A pickle names a class by its module. These are the old names that earlier releases wrote."""

import pkgutil
import sys
from types import ModuleType
from typing import Any

MOVED = {
    "sprank.stored.NewerFormatError": "sprank.storage.records.NewerFormatError",
    "sprank.graphs.network.Network": "sprank.datasets.network.Network",
    "sprank.graphs.network.PlainTable": "sprank.datasets.network.PlainTable",
    "sprank.walk.network.layout.Wiring": "sprank.kernels.network.layout.Adjacency",
}
"""For modules that no longer exist."""


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if new_name := MOVED.get(f"{self.__name__}.{name}"):
            return pkgutil.resolve_name(new_name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def register_old_modules() -> None:
    """Make each importable, with its parent packages. A class is imported on first use."""
    for name in MOVED:
        while (name := name.rpartition(".")[0]) != "sprank":
            sys.modules.setdefault(name, _OldModule(name))
