"""The usual names of columns, and which column plays which role."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

ROLES: Mapping[str, tuple[str, ...]] = {
    "query": ("query", "qid", "query_id", "topic_id", "topic"),
    "node": (
        *("node", "node_id", "docid", "docno", "document_id", "corpus_id", "page_id", "item_id"),
        *("doc", "document", "page", "url", "item", "vertex", "id"),
    ),
    "seed": ("seed", "is_seed"),
    "candidate": ("candidate", "is_candidate"),
    "source": ("source", "src", "source_id", "src_id", "from_id", "from_node_id", "from"),
    "target": ("target", "dst", "target_id", "dst_id", "to_id", "to_node_id", "dest", "to"),
    "label": ("label", "relevance", "grade", "rel", "judgment", "judgement", "rating", "score"),
}

_VAGUE = {"topic", "doc", "document", "page", "url", "item", "vertex", "id", "rating", "score"}
_VAGUE |= {"query_time"}
"""Names that play a role only where no more telling name does."""

_IN_SEVERAL_TABLES = ("query", "node")
_LABELS = {*ROLES["label"]} - _VAGUE
_INDEX = re.compile(r"(unnamed|indexlevel)\d+|level0|index|row|rowno|rownum|rownumber")
_ID_ENDING = re.compile(r"[\W_](?i:id)$|[a-z](Id|ID)$")


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """A name without case or punctuation, so that `Query ID` is `query_id`."""
    return re.sub(r"[\W_]+", "", name.casefold())


_IDS = {plain(name) for role in ("query", "node", "source", "target") for name in ROLES[role]}


@dataclass(frozen=True)
class Naming:
    """The roles that a reader looks for, and the columns that the user chose for them."""

    usual: Mapping[str, tuple[str, ...]]
    chosen: Mapping[str, str]

    def candidates(self, role: str, header: Sequence[str]) -> list[str]:
        """The columns with the best claim to a role. More than one is an ambiguity."""
        chosen = self.chosen.get(role)
        if chosen is not None:
            found = [name for name in header if name.casefold() == chosen.strip().casefold()]
            found = found or _named([chosen], header)
            if found or role not in _IN_SEVERAL_TABLES:
                return found
        taken = {plain(self.chosen[other]) for other in self.usual if other in self.chosen}
        free = [name for name in header if plain(name) not in taken]
        first, *others = self.usual[role]
        telling = [name for name in others if name not in _VAGUE]
        return _named([first], free) or _named(telling, free) or _named(others, free)

    def roles_in(self, cells: Sequence[str]) -> int:
        """How many roles a row would fill if it were the header."""
        names = {plain(cell) for cell in cells}
        return sum(
            any(plain(name) in names for name in (*usual, self.chosen.get(role, usual[0])))
            for role, usual in self.usual.items()
        )

    def is_label(self, name: str) -> bool:
        return plain(name) in {*_LABELS, plain(self.chosen.get("label", "label"))}


def suspicion(name: str) -> str | None:
    """What a column is, if its name says that its numbers measure nothing."""
    if not plain(name) or _INDEX.fullmatch(plain(name)):
        return "a saved index"
    if plain(name) in _IDS or _ID_ENDING.search(name):
        return "an id"
    return None


def _named(names: Iterable[str], header: Sequence[str]) -> list[str]:
    wanted = {plain(name) for name in names}
    return [name for name in header if plain(name) in wanted]
