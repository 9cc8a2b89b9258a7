"""From files or frames of facts to checked rows, and from those to numbers."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags, Ints, rows_in, starts_of
from sprank.errors import InputError
from sprank.messages import option, warn
from sprank.problems import refuse
from sprank.shapes.edge_list import raw_tables
from sprank.shapes.ids import pair_keys
from sprank.shapes.options import BuildOptions, mark_reading_options
from sprank.tables.lenient.columns import Columns
from sprank.tables.lenient.names import FACTS, TableSpec
from sprank.tables.lenient.numbers import matches
from sprank.tables.source import Origin
from sprank.tables.strict.categories import canonical_values
from sprank.wording import quote

log = logging.getLogger("sprank")


def read_facts(origins: Sequence[Origin], options: BuildOptions, what: str) -> pa.Table:
    """Every row's `source`, `relation` and `target`, as text or null."""
    chosen = (role.removeprefix("log.") for role in options.source.columns)
    if strays := [role for role in chosen if role not in FACTS]:
        raise InputError(f"Triples have no {strays[0]} column. Their roles are {', '.join(FACTS)}.")
    spec, parts = TableSpec.of(FACTS, options.source, "log"), []
    for raw in raw_tables(origins, spec, what):
        file = Columns(raw, spec)
        mark_reading_options(file, options.source, "log")
        file.log_notices()
        file.need(*FACTS)
        ids = {role: file.ids(file.roles[role], may_miss=True) for role in FACTS}
        _refuse_false_facts(file)
        refuse(file.problems)
        if others := file.others():
            log.info(f"{file.name}: left out the columns {', '.join(map(quote, others[:12]))}.")
        if raw.positional and not spec.positions:
            _doubt_order(file.name, ids["source"], ids["relation"])
        parts.append(pa.table(ids | {"relation": canonical_values(ids["relation"])}))
    return pa.concat_tables(parts).cast(pa.schema(dict.fromkeys(FACTS, pa.large_string())))


def _doubt_order(name: str, first: pa.ChunkedArray, second: pa.ChunkedArray) -> None:
    """Some collections are published as head, tail and relation."""
    relations = second.unique()
    shared = pc.is_in(relations, first.unique()).true_count
    if 2 * shared > len(relations) and 2 * len(relations) > len(first.unique()):
        warn(
            f"{name}: the second field is read as the relation, but looks like an entity. If it "
            f"is the target, give {option('columns', {'target': 2, 'relation': 3})}."
        )


def _refuse_false_facts(file: Columns) -> None:
    """Sets for classifying triples list false ones too."""
    for name in (name for name in file.others() if name.casefold() == "label"):
        is_false = matches(file.table[name].cast(pa.string()), r"(?i)^\s*(-1|0|false)(\.0*)?\s*$")
        file.report(name, "marks facts as false", is_false, "Remove those rows, or the column.")


def directed_names(relations: pa.Array) -> pa.Array:
    """Each relation and then its inverse, `^relation` as in SPARQL.

    A name's own leading carets are doubled, so no two collide, whatever else a graph has.
    """
    own = pc.replace_substring_regex(relations, r"^(\^+)", r"\1\1").to_pylist()
    return pa.array([mark + name for name in own for mark in ("", "^")], pa.string())


@dataclass(frozen=True)
class Facts:
    """Facts as places in `entities` and `relations`. An empty end is -1."""

    entities: pa.Array
    relations: pa.Array
    """As `directed_names` gives them: the inverse of number r is r ^ 1."""
    rows: Ints
    """[fact, (source, relation, target)]."""

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: Flags | Ints) -> "Facts":
        return self.of(self.rows[chosen])

    def of(self, *rows: Ints) -> "Facts":
        """Other facts about the same entities."""
        return Facts(self.entities, self.relations, np.concatenate(rows))

    @property
    def source(self) -> Ints:
        return self.rows[:, 0]

    @property
    def relation(self) -> Ints:
        return self.rows[:, 1]

    @property
    def target(self) -> Ints:
        return self.rows[:, 2]

    @cached_property
    def questions(self) -> Ints:
        """A number for each fact, the same where the source and the relation are."""
        return pair_keys(self.source, self.relation, len(self.relations))

    def distinct(self) -> "Facts":
        """Sorted, and without those that lack an end."""
        rows = self.rows[(self.rows >= 0).all(axis=1)]
        rows = rows[np.lexsort(rows.T[::-1])]
        return self.of(rows[np.diff(rows, axis=0, prepend=-1).any(axis=1)])

    def both_ways(self) -> "Facts":
        """Each fact, followed by its inverse."""
        return self.of(np.hstack([self.rows, self.rows[:, ::-1] ^ [0, 1, 0]]).reshape(-1, 3))

    def mirrored(self) -> "Facts":
        return self.of(self.rows[:, ::-1])

    def has(self, others: "Facts") -> Flags:
        """For each of the other facts."""
        numbers = np.unique(np.append(self.questions, others.questions), return_inverse=True)[1]
        keys = pair_keys(numbers, np.append(self.target, others.target), len(self.entities) + 1)
        return np.isin(keys[len(self) :], keys[: len(self)])

    def has_ends(self, others: "Facts") -> Flags:
        """For each of the other facts, whether all the entities that it names occur here."""
        ends = np.append(self.rows[:, ::2], -1)
        return np.isin(others.source, ends) & np.isin(others.target, ends)

    def answers(self, asked: "Facts") -> tuple[Ints, Ints]:
        """Places in `asked`, and the targets here of that source and relation. For sorted facts."""
        own, counts = np.unique(self.questions, return_counts=True)
        answered = np.flatnonzero(np.isin(asked.questions, own))
        rows, starts = rows_in(starts_of(counts), own.searchsorted(asked.questions[answered]))
        return np.repeat(answered, np.diff(starts)), self.target[rows]


def numbered(*tables: pa.Table) -> list[Facts]:
    """The tables' facts, with one numbering. Every row must have a relation."""
    every = pa.concat_tables(tables)
    ends = pa.chunked_array(every["source"].chunks + every["target"].chunks, pa.large_string())
    entities, relations = (own.unique().drop_null().sort() for own in (ends, every["relation"]))
    names = entities, relations, entities

    def rows(table: pa.Table) -> Ints:
        places = (pc.index_in(*own).fill_null(-1) for own in zip(table.columns, names, strict=True))
        return (np.column_stack([own.to_numpy() for own in places]) * [1, 2, 1]).astype(np.int64)

    return [Facts(entities, directed_names(relations), rows(table)) for table in tables]
