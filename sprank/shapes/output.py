"""Writing a new data folder: it replaces nothing, and a failure leaves no half of it behind."""

import operator
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from sprank import progress, threads
from sprank.errors import InputError
from sprank.model import Model
from sprank.shapes import Builder
from sprank.shapes.options import BuildOptions
from sprank.storage import Location, PathLike
from sprank.tables.source import Origin
from sprank.wording import counted

Tables = dict[str, pa.Table]
_NOUNS = "node", "seed", "edge", "label"


class Sizes(Counter[str]):
    """How many queries, nodes, seeds, edges and labels were written."""

    @classmethod
    def of(cls, tables: Tables) -> Self:
        sizes = cls({noun: len(tables.get(f"{noun}s", ())) for noun in _NOUNS})
        sizes["query"] = pc.count_distinct(tables.get("seeds", tables["nodes"])["query"]).as_py()
        if "seeds" not in tables:
            sizes["seed"] = pc.sum(tables["nodes"]["seed"]).as_py()
        return sizes

    def __str__(self) -> str:
        return ", ".join(counted(self[noun], noun) for noun in ("query", *_NOUNS))


def build(
    builder: Builder, origins: Sequence[Origin], out: PathLike, options: BuildOptions
) -> dict[Location, Sizes]:
    """Write the data sets that a shape makes of the raw data."""
    top = NewData(out, ()).folder
    with ExitStack() as stack:
        new = {
            part: stack.enter_context(NewData(top / part if part else top, names))
            for part, names in builder.outputs(options).items()
        }
        made = builder.make_tables(origins, options)
        writes = [
            partial(new[part].write, name, table)
            for part, tables in made.items()
            for name, table in tables.items()
        ]
        with progress.task("Writing the tables"):
            threads.map(operator.call, writes)
    return {new[part].folder: Sizes.of(tables) for part, tables in made.items()}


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

    def write(self, name: str, content: pa.Table | Model) -> None:
        if isinstance(content, Model):
            content.save(self.add(f"{name}.json"))
        else:
            self.write_table(f"{name}.parquet", content)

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
