"""The parts of a data set, found but not yet read, and which kind of data they are."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pyarrow.compute as pc

from sprank.errors import InputError
from sprank.messages import option, phrase
from sprank.storage import Location
from sprank.storage.uris import without_secrets
from sprank.tables.discovery import Part, find_parts, has_table
from sprank.tables.lenient.names import ROLES
from sprank.tables.reading import ReadResult, read_part
from sprank.tables.source import Kind, Selection, Source
from sprank.tables.strict.cells import as_large

log = logging.getLogger("sprank")

KINDS: tuple[Kind, ...] = ("nodes", "edges", "seeds", "labels", "candidates", "kinds")


@dataclass(frozen=True)
class DataRequest:
    """The parts of a data set, and how to read them."""

    parts: Sequence[Part]
    options: Source
    selections: Mapping[Kind, Selection]
    reads_grades: bool = True
    """Otherwise any labels are only there to name queries."""

    @classmethod
    def of(
        cls, source: Source, selections: Mapping[Kind, Selection], labels: bool
    ) -> "DataRequest":
        refuse_unknown_roles(source)
        network, parts = is_network(source), []
        for kind in KINDS:
            if (kind == "seeds" and not network) or (kind == "labels" and not labels):
                continue
            is_optional = kind in ("candidates", "kinds") or (network and kind == "nodes")
            if not (found := find_parts(source, kind)) and not is_optional:
                raise missing_table(source, kind)
            parts += [replace(part, in_network=network) for part in found]
        selections = {"seeds": selections.get("nodes", Selection()), **selections}
        selections = {kind: selections.get(kind, Selection()) for kind in KINDS}
        if any(part.kind == "kinds" for part in parts):
            selections = {
                kind: own if own.for_model else replace(own, has_kinds=True)
                for kind, own in selections.items()
            }
        if network and not labels and not selections["nodes"].needs_seeds:
            parts += [replace(part, in_network=True) for part in find_parts(source, "labels")]
        return cls(parts, source.options, selections, labels)

    @property
    def is_network(self) -> bool:
        return any(part.in_network for part in self.parts)

    @property
    def needs_seeds(self) -> bool:
        return self.selections["nodes"].needs_seeds

    @property
    def has_candidates(self) -> bool:
        return any(part.kind == "candidates" for part in self.parts)

    def names_queries(self, kind: Kind) -> bool:
        """Whether a query that only this table has is one of the data set's."""
        if kind in ("candidates", "kinds"):
            return self.is_network and not self.needs_seeds
        return kind != "labels" or self.is_network

    @property
    def query_table(self) -> Kind:
        """The table whose rows make up the queries."""
        return "seeds" if self.is_network else "nodes"

    def only(self, parts: Sequence[Part]) -> "DataRequest":
        return replace(self, parts=parts)


def refuse_unknown_roles(source: Source) -> None:
    """A log has roles of its own, so a `Source` cannot check them itself."""
    if unknown := {role.rpartition(".")[2] for role in source.columns} - ROLES.keys():
        raise InputError(f"There is no role {min(unknown)!r}. The roles: {', '.join(ROLES)}.")


def is_network(source: Source) -> bool:
    """Seeds make one, unless they merely lie in a folder of queries with their own nodes."""
    if source.seeds is not None:
        return True
    if source.folder is None or not has_table(source.folder, "seeds"):
        return False
    for part in find_parts(source, "nodes")[:1]:
        nodes = read_part(part, source, Selection(frozenset()))
        if "query" in nodes.roles and not _is_a_type(nodes, source):
            log.info("The nodes have a query column, so this is no network: seeds is ignored.")
            return False
    return True


def query_table(source: Source) -> Kind:
    """As `DataRequest.query_table`, for a source that may lack tables."""
    return "seeds" if is_network(source) else "nodes"


def defines_candidates(source: Source) -> bool:
    """Whether its tables say which nodes may be ranked, and so matter to anyone's ranking."""
    has_edges = source.edges is not None or (source.folder and has_table(source.folder, "edges"))
    return source.seeds is not None or bool(has_edges and is_network(source))


def _is_a_type(nodes: ReadResult, source: Source) -> bool:
    """Whether what passes for the nodes' query is their topic, and the seeds' is another."""
    name, ids = nodes.roles["query"].casefold(), nodes.keys["node"]
    if not name.startswith("topic") or len(pc.unique(as_large(ids))) < len(ids):
        return False
    first = replace(find_parts(source, "seeds")[0], in_network=True)
    seeds = read_part(first, source, Selection(frozenset()))
    return seeds.roles.get("query", name).casefold() != name


def missing_table(source: Source, kind: Kind) -> InputError:
    where = f"No {phrase('DATA', 'data folder')} is given, and no"
    if source.folder:
        where = f"{without_secrets(source.folder)} has no"
    hint = " For a network, add a seeds table." if kind == "nodes" else ""
    if source.folder and (Location.of(source.folder) / "all").is_folder():
        hint = " If it holds built networks, give its folder train, or all."
    return InputError(
        f"{where} {kind} table. Add {kind}.parquet, {kind}.csv or a folder {kind}/ of parts, "
        f"or name it with {option(kind)}.{hint}"
    )
