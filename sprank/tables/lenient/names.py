"""The usual names of columns, and which column plays which role."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from sprank.messages import option
from sprank.problems import Problem
from sprank.tables.source import Format, Source


def _with_ids(names: str) -> tuple[str, ...]:
    return tuple(name + ending for name in names.split() for ending in ("", "_id"))


ROLES: Mapping[str, tuple[str, ...]] = {
    "query": ("query", "qid", "query_id", "topic_id", "topic"),
    "node": (
        *("node", "node_id", "docid", "docno", "document_id", "corpus_id", "page_id", "item_id"),
        *("doc", "document", "page", "url", "item", "vertex", "id"),
    ),
    "seed": ("seed", "is_seed"),
    "candidate": ("candidate", "is_candidate"),
    "kind": ("kind", "query_kind"),
    "source": ("source", "src", "source_id", "src_id", "from_id", "from_node_id", "from"),
    "target": ("target", "dst", "target_id", "dst_id", "to_id", "to_node_id", "dest", "to"),
    "label": ("label", "relevance", "grade", "rel", "judgment", "judgement", "rating", "score"),
    "score": ("score", "prediction"),
    "rank": ("rank",),
    "weight": ("weight", "query_weight"),
}

_ITEMS = "item movie product article book song track artist video business"
PAIRS: Mapping[str, tuple[str, ...]] = {
    "user": (*_with_ids("user visitor customer member reviewer"), "uid", "client_id", "anon_id"),
    "item": (*_with_ids(_ITEMS), "iid", "sku", "asin", "isbn"),
    "source": (*ROLES["source"], *_with_ids("sender follower")),
    "target": (*ROLES["target"], *_with_ids("recipient receiver followee")),
}
"""The columns of interactions and links. They serve where a table names no query."""
FACTS: Mapping[str, tuple[str, ...]] = {
    "source": _with_ids("source head subject src"),
    "relation": _with_ids("relation predicate rel relationship"),
    "target": _with_ids("target tail object dst"),
}

_VAGUE = {"topic", "doc", "document", "page", "url", "item", "vertex", "id", "rating", "score"}
_VAGUE |= {"query_time", "unix_review_time"}
"""Names that play a role only where no more specific name does."""

_LABELS = {*ROLES["label"]} - _VAGUE
_INDEX = re.compile(r"(unnamed|indexlevel)\d+|level0|index|row|rowno|rownum|rownumber")
_ID_ENDING = re.compile(r"[\W_](?i:id)$|[a-z](Id|ID)$")


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """A name without case or punctuation, so that `Query ID` is `query_id`."""
    return re.sub(r"[\W_]+", "", name.casefold())


_IDS = {name_key(name) for role in ("query", "node", "source", "target") for name in ROLES[role]}


@dataclass(frozen=True)
class TableSpec:
    """The roles that a reader looks for in a table, and what the user said about that table."""

    usual: Mapping[str, tuple[str, ...]]
    chosen: Mapping[str, str]
    table: str
    format: Format
    shared: frozenset[str]
    """Roles that several tables have, so that the chosen column may be meant for another."""

    @classmethod
    def of(cls, usual: Mapping[str, tuple[str, ...]], source: Source, table: str) -> "TableSpec":
        given, prefix = {role: str(name) for role, name in source.columns.items()}, f"{table}."
        own = {r.removeprefix(prefix): name for r, name in given.items() if r.startswith(prefix)}
        format = Format.parse(source.formats.get(table, ""))
        return cls(usual, given | own, table, format, frozenset({"query", "node"} - own.keys()))

    def sharing(self, role: str) -> "TableSpec":
        return replace(self, shared=self.shared | {role})

    @property
    def positions(self) -> dict[str, int]:
        """The roles that were given a number, with the column's index."""
        given = ((role, self.chosen.get(role, "")) for role in self.usual)
        return {role: int(name) - 1 for role, name in given if is_position(name)}

    @property
    def pair(self) -> tuple[str, str]:
        """The two ids that a row relates."""
        pairs = ("source", "target"), ("user", "item")
        return next((pair for pair in pairs if pair[1] in self.usual), ("query", "node"))

    @property
    def is_edge_list(self) -> bool:
        """Whether a row starts with its two ends, as a fact does not."""
        return "source" in self.usual and "relation" not in self.usual

    def option(self, *formats: str) -> str:
        """How the user gives this table a format, or one of several."""
        return " or ".join(option("formats", {self.table: format}) for format in formats)

    def notice(self, what: str, remedy: str, format: str) -> Problem:
        """States a guess. The option that overrules it is put in the remedy's braces."""
        return Problem(what, remedy=remedy.format(self.option(format)))

    def candidates(self, role: str, header: Sequence[str]) -> list[str]:
        """The columns with the best claim to a role. More than one is an ambiguity."""
        chosen = self._chosen(role, header)
        if chosen or (role in self.chosen and role not in self.shared):
            return chosen
        taken = {name for other in self.usual for name in self._chosen(other, header)}
        free = [name for name in header if name not in taken]
        has_query = "query" in self.chosen or _named(ROLES["query"], header)
        return self._usual(role, free, () if has_query else self._fallbacks(role))

    def _fallbacks(self, role: str) -> tuple[str, ...]:
        if self.table not in ("seeds", "labels", "candidates", "kinds", "ranking", "queries"):
            return ()
        ends = {"query": ("user", "source"), "node": ("item", "target")}.get(role, ())
        return tuple(name for end in ends for name in PAIRS[end])

    def _chosen(self, role: str, header: Sequence[str]) -> list[str]:
        """By name, or else by position. A shared position yields to a header's usual names."""
        if (chosen := self.chosen.get(role)) is None:
            return []
        found = [name for name in header if name.casefold() == chosen.strip().casefold()]
        if (found := found or _named([chosen], header)) or not is_position(chosen):
            return found
        found = list(header[int(chosen) - 1 : int(chosen)])
        others = (self._usual(other, found) for other in self.usual if other != role)
        settled = len(self._usual(role, header)) == 1 or any(others)
        return [] if role in self.shared and settled else found

    def _usual(self, role: str, header: Sequence[str], last: Sequence[str] = ()) -> list[str]:
        first, *others = self.usual[role]
        tiers = [first], [name for name in others if name not in _VAGUE], [*others, *last]
        return next(filter(None, (_named(names, header) for names in tiers)), [])

    def rivals(self, role: str, header: Sequence[str]) -> list[str]:
        """The columns that could well play a role, unless the user has chosen one."""
        specific = (name for name in self.usual[role] if name not in _VAGUE)
        return [] if self._chosen(role, header) else _named(specific, header)

    def roles_in(self, cells: Sequence[str]) -> int:
        """How many roles a row would fill if it were the header. A number shows none."""
        names = {name_key(cell) for cell in cells if not cell.strip().isdecimal()}
        return sum(
            not names.isdisjoint(map(name_key, (*own, *self._fallbacks(r), self.chosen.get(r, r))))
            for r, own in self.usual.items()
        )

    def is_label(self, name: str) -> bool:
        return name_key(name) in {*_LABELS, name_key(self.chosen.get("label", "label"))}


def is_position(name: str) -> bool:
    return bool(re.fullmatch(r"[1-9][0-9]{0,8}", name))


def names_endpoints(cells: Sequence[str]) -> bool:
    """Whether a row starts as `protein1 protein2`, `Gene A, Gene B` or Neo4j's header does."""
    start = " ".join(map(name_key, cells[:2]))
    return bool(re.fullmatch(r"(\D{2,})(1 \1[2]|a \1b)|startid\w* endid\w*", start))


def non_feature_kind(name: str) -> str | None:
    """What a column is, if its name says that its numbers measure nothing."""
    if not name_key(name) or _INDEX.fullmatch(name_key(name)):
        return "a saved index"
    if name_key(name) in _IDS or _ID_ENDING.search(name):
        return "an id"
    return None


def _named(names: Iterable[str], header: Sequence[str]) -> list[str]:
    wanted = {name_key(name) for name in names}
    return [name for name in header if name_key(name) in wanted]
