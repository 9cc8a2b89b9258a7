"""Writing a new data folder: it replaces nothing, and a failure leaves no half of it behind."""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from sprank.errors import InputError
from sprank.storage import Location, PathLike
from sprank.wording import counted


@dataclass(frozen=True)
class Sizes:
    """How much was written."""

    queries: int = 0
    nodes: int = 0
    seeds: int = 0
    edges: int = 0
    labels: int = 0

    @classmethod
    def of(cls, tables: Mapping[str, pa.Table]) -> Self:
        nodes = tables["nodes"]
        queries, seeds = pc.count_distinct(nodes["query"]).as_py(), pc.sum(nodes["seed"]).as_py()
        return cls(queries, len(nodes), seeds, len(tables["edges"]), len(tables.get("labels", ())))

    def __add__(self, other: "Sizes") -> "Sizes":
        return Sizes(*map(operator.add, astuple(self), astuple(other)))

    def __str__(self) -> str:
        others = map(counted, astuple(self)[1:], ["node", "seed", "edge", "label"])
        return ", ".join([counted(self.queries, "query"), *others])


class NewData:
    """A folder that is to get `names`, such as `nodes`, and has none of them in any format."""

    def __init__(self, folder: PathLike | Location, names: Iterable[str]) -> None:
        self.folder = Location.of(folder)
        self._written: list[Location] = []
        if self.folder.exists() and not self.folder.is_folder():
            raise InputError(f"{self.folder} is a file. Give --out a folder.")
        files = list(self.folder.files())
        for name in names:
            taken = [file for file in files if file.name.lower().partition(".")[0] == name]
            if taken := taken or list((self.folder / name).files(recursive=True)):
                raise InputError(f"{taken[0]} exists. Remove it, or give --out another folder.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: object) -> None:
        if error:
            for file in self._written:
                file.discard()

    def write_table(self, name: str, table: pa.Table) -> None:
        """`name` ends in .parquet or .csv."""
        with self.add(name).create() as stream:
            if name.endswith(".csv"):
                pyarrow.csv.write_csv(table, stream)
            else:
                pyarrow.parquet.write_table(table, stream, row_group_size=1 << 17)

    def add(self, name: str) -> Location:
        self._written.append(self.folder / name)
        return self._written[-1]
