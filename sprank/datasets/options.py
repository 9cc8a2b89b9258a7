"""Where the options on how to read meet the tables that were read: none is ignored in silence."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from sprank.messages import Placeholder, option, phrase
from sprank.problems import Problem, merge_notices, merged, notify
from sprank.tables.lenient.names import TableSpec, is_position, name_key
from sprank.tables.source import Format, Kind, Selection, Source

_OTHER_ROLES = {"ranking": ("query", "node"), "queries": ("query",)}
_HEEDED = {
    "Parquet": (),
    "a table in memory": (),
    "JSON Lines": ("layout", "encoding"),
    "Matrix Market": ("layout", "encoding"),
    "TREC qrels": ("layout", "encoding", "comments"),
    "a TREC run": ("layout", "encoding", "comments"),
    "LETOR": ("layout", "encoding", "comments"),
    "adjacency lists": ("layout", "encoding", "comments", "separator"),
}
"""By a part's form, the fields of a `Format` that its reader heeds. Other text heeds them all."""
_TYPED_FORMS = "Parquet", "a table in memory", "Matrix Market"


@dataclass(frozen=True)
class PartReading:
    """How a part was read."""

    kind: Kind
    part: str
    form: str
    roles: dict[str, str]
    columns: list[str]

    def obeys(self, role: str, chosen: str) -> bool:
        """A chosen label counts in any table, since it is then no feature there."""
        meant = [name for name in self.columns if name_key(name) == name_key(chosen)]
        if not meant and is_position(chosen):
            return self.roles.get(role) in self.columns[int(chosen) - 1 : int(chosen)]
        return bool(meant) if role == "label" else self.roles.get(role) in meant


def unused_options(source: Source, readings: Sequence[PartReading]) -> list[Problem]:
    """A warning for each column, format and decimal mark that no table has a use for."""
    words = ((own.part, w) for own in readings for w in _unused_words(source, own.kind, own.form))
    return merge_notices(words) + [
        Problem(f"{given} has no effect: {reason}", warns=True)
        for given, reason in _unused(source, readings)
    ]


def absent_features(selection: Selection, readings: Sequence[PartReading]) -> Iterator[Problem]:
    """Those that the user named and no table has. LETOR may omit a feature that is always 0."""
    if selection.for_model or any(own.form == "LETOR" for own in readings):
        return
    present = {name.casefold() for own in readings for name in own.columns}
    for name in sorted(selection.only or ()):
        if name.strip().casefold() not in present:
            yield replace(no_such_column(name, option("features")), warns=True)


def no_such_column(name: str, given_by: str) -> Problem:
    return Problem(f"No table has the column {name!r}", remedy=f"Check {given_by}.")


def beside_rankings(source: Source, runs: Iterable[pa.Table]) -> Source:
    """The source, knowing which options these runs have obeyed. Warns of words they could not."""
    chosen, found = TableSpec.of({}, source, "ranking").chosen, set(source.found_elsewhere)
    for run in runs:
        how = {key.decode(): value.decode() for key, value in run.schema.metadata.items()}
        file, form = how.pop("file"), how.pop("form")
        notify(merge_notices((file, word) for word in _unused_words(source, "ranking", form)))
        found |= {
            role for role, name in how.items() if name_key(name) == name_key(chosen.get(role, ""))
        }
        found |= {"ranking", *(r for r in ("score", "rank") if is_position(chosen.get(r, "")))}
    return replace(source, found_elsewhere=frozenset(found))


def _unused_words(source: Source, table: str, form: str) -> Iterator[Problem]:
    heeded = None if source.reused else _HEEDED.get(form.partition(",")[0])
    for field, word in Format.parse(source.formats.get(table, ""))._asdict().items():
        if field in ("direction", "unknown_ends"):
            applies = table == "edges"
        else:
            applies = heeded is None or field in heeded or form.lower().startswith(str(word))
        if word and not applies:
            yield Problem(f"{option('formats', {table: word})} has no effect on it", warns=True)


def _unused(source: Source, readings: Sequence[PartReading]) -> Iterator[tuple[str, str]]:
    read = {own.kind for own in readings}
    others = set(source.found_elsewhere)
    if source.reused:
        others |= {"labels", "seeds", "nodes", "candidates", "kinds"} - read
    for table, words in source.formats.items():
        if words and table not in read | others:
            yield option("formats", {table: words}), f"no {table} table is read"
    for key, name in source.columns.items():
        table, _, role = key.rpartition(".")
        given = option("columns", {key: Placeholder(name) if is_position(str(name)) else name})
        if table and table not in read | others:
            yield given, f"no {table} table is read"
        elif not _is_obeyed(table, role, str(name), readings, others):
            yield given, f"no table that is read takes its {role} from there"
    has_text = not all(own.form.startswith(_TYPED_FORMS) for own in readings)
    if source.decimal and not (has_text or others & {"ranking", "weight"} or source.reused):
        given = option("decimal", source.decimal)
        yield phrase(f"`{given}`", given), "no table is text"


def _is_obeyed(
    table: str, role: str, name: str, readings: Sequence[PartReading], others: set[str]
) -> bool:
    if table in others and table not in {own.kind for own in readings}:
        return role in others or role in _OTHER_ROLES.get(table, (role,))
    if not table and (role in others or (role == "label" and "labels" in others)):
        return True
    if not table and is_position(name) and any(role in _OTHER_ROLES.get(t, ()) for t in others):
        return True
    return any(own.obeys(role, name) for own in readings if table in ("", own.kind))


def drop_unknown_hint() -> str:
    return f"With {option('formats', {'edges': 'drop-unknown'})}, such edges are left out."


def drop_unknown_edges(problems: list[Problem], source: Source) -> list[Problem]:
    """Edges with an unknown end are always left out. If the user allows that, it is no fault."""
    if not Format.parse(source.formats.get("edges", "")).unknown_ends:
        return problems
    unknown = [problem for problem in problems if problem.remedy.endswith(drop_unknown_hint())]
    notify(replace(own, remedy="Those edges are left out.", warns=True) for own in merged(unknown))
    return [problem for problem in problems if problem not in unknown]
