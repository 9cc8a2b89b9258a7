"""What the driver knows of a data set: its queries, their sizes, and which parts hold them.

Workers survey the files, and the driver surveys the tables in memory and adds it all up.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Ints
from sprank.datasets.categories import settle
from sprank.datasets.options import PartReading, absent_features, no_such_column, unused_options
from sprank.datasets.request import KINDS, DataRequest
from sprank.datasets.survey import QUERY_IDS, Checksums, PartSurvey, survey_part
from sprank.messages import is_users_column, option, phrase
from sprank.problems import Problem, merge_notices
from sprank.tables import limits
from sprank.tables.lenient.names import is_position
from sprank.tables.source import Kind
from sprank.tables.strict.cells import id_limit
from sprank.wording import counted
from sprank.workers.seam import Workers


@dataclass(frozen=True)
class Catalog:
    request: DataRequest
    queries: pa.Array
    """Sorted as text. Elsewhere a query is known by its place here, its number."""
    rows: Mapping[Kind, Ints]
    """By query. A shared graph's edges are not counted."""
    queries_by_part: Sequence[Ints | None]
    """For each part, the queries that it has rows of; None for a shared graph."""
    checksums: Sequence[Checksums]
    """For each part, what every later reading of it must give."""
    features: Mapping[Kind, tuple[str, ...]]
    problems: list[Problem]
    notices: list[str]
    python_warnings: list[str]
    """The notices of the user's own skipped columns, of which a frame's index is none."""
    only_in_labels: set[str]
    """Queries that no other table names."""
    loadable: bool
    """Whether the rows without problems can be loaded."""
    guesses: list[Problem]
    """What the readers guessed or left out. It may explain the problems."""
    readings: list[PartReading]

    @property
    def own_rows(self) -> Ints:
        """By query, its nodes, or on a network its seeds."""
        return self.rows["nodes"] + self.rows["seeds"]


def survey(request: DataRequest, workers: Workers) -> Catalog:
    read = partial(survey_part, request.only([]))
    of_files = iter(workers.map(read, [part for part in request.parts if not part.in_memory]))
    found = [read(part) if part.in_memory else next(of_files) for part in request.parts]
    own = request.query_table
    naming = [s for s in found if request.names_queries(s.kind)]
    listed = [s.counts.field(0) for s in naming if s.counts is not None]
    with id_limit(QUERY_IDS):
        queries = pc.unique(pa.chunked_array(listed, pa.string())).sort()
    if (wanted := request.options.queries) is not None:
        queries = queries.filter(pc.is_in(queries, pa.array(wanted, pa.string())))
    rows = {kind: np.zeros(len(queries), np.int64) for kind in KINDS}
    queries_by_part, unknown = _count_rows(found, queries, rows)
    if wanted is not None:
        unknown = {kind: names.intersection(wanted) for kind, names in unknown.items()}
    only_in_labels = unknown["labels"]
    # A file that serves as two tables has each of its faults once.
    problems = list(dict.fromkeys(problem for part in found for problem in part.problems))
    settled = settle(request.selections, found, sound=not problems)
    has_queries = bool(rows[own].any() if request.needs_seeds else len(queries))
    if not problems and not has_queries:
        problems.append(Problem(f"The {own} table has no rows"))
    fatal = [*(_no_network if request.is_network else _mixed_edges)(found)]
    fatal += _oversized(queries, rows)
    partial_features = dict(_partial_features(found))
    problems += [*_unused_columns(request, found), *partial_features.values(), *fatal]
    notices, python_warnings = (
        list(_skipped(found, lambda _: True)),
        list(_skipped(found, is_users_column)),
    )
    notices += [
        f"The {kind} name {counted(len(names), 'query')} without {own}, such as {min(names)!r}, "
        "for which nothing can be learned or ranked."
        for kind, names in unknown.items()
        if names
    ]
    if request.has_candidates and not any(p.rows for p in found if p.kind == "candidates"):
        notices.append("The candidates table has no rows, so it takes no node out.")
    broken = {(kind, name) for kind, name, _ in partial_features}
    features = {
        kind: tuple(name for name in _feature_names(found, kind) if (kind, name) not in broken)
        for kind in KINDS
    }
    checksums = [part.checksums_with(features[part.kind]) for part in found]
    features = {kind: settled.among(kind, names) for kind, names in features.items()}
    request = replace(request, selections=settled.selections)
    problems, notices = problems + settled.problems, notices + settled.notices
    loadable = has_queries and not fatal
    guesses = merge_notices((part.part, notice) for part in found for notice in part.notices)
    readings = [PartReading(p.kind, p.part, p.form, p.roles, p.columns) for p in found]
    if not problems:
        guesses += unused_options(request.options, readings)
        guesses += absent_features(request.selections["nodes"], readings)
    messages = problems, notices, python_warnings, only_in_labels, loadable, guesses, readings
    return Catalog(request, queries, rows, queries_by_part, checksums, features, *messages)


def _count_rows(
    found: list[PartSurvey], queries: pa.Array, rows: dict[Kind, Ints]
) -> tuple[list[Ints | None], dict[Kind, set[str]]]:
    """Fill `rows`. Returns each part's queries, and each table's that are not in `queries`."""
    listed = [part.counts.field(0) for part in found if part.counts is not None]
    places = pc.index_in(pa.chunked_array(listed, pa.string()), queries).fill_null(-1).to_numpy()
    queries_by_part: list[Ints | None] = []
    unknown: dict[Kind, set[str]] = {kind: set() for kind in KINDS}
    for part in found:
        if part.counts is None:
            queries_by_part.append(None)
            continue
        numbers, places = np.split(places, [len(part.counts)])
        counts, known = part.counts.field(1).to_numpy(), numbers >= 0
        rows[part.kind][numbers[known]] += counts[known]
        queries_by_part.append(numbers[known])
        unknown[part.kind].update(part.counts.field(0).filter(~known).to_pylist())
    return queries_by_part, unknown


def _feature_names(found: list[PartSurvey], kind: Kind) -> tuple[str, ...]:
    parts = [part for part in found if part.kind == kind]
    names = {name for part in [p for p in parts if p.rows] or parts for name in part.features}
    spellings = {name.casefold(): name for name in sorted(names)}
    return tuple(spellings[key] for key in sorted(spellings))


def _unused_columns(request: DataRequest, found: list[PartSurvey]) -> Iterator[Problem]:
    for role, name in request.options.columns.items():
        if is_position(str(name)) or role in request.options.found_elsewhere:
            continue
        used = {part.roles[role].strip().casefold() for part in found if role in part.roles}
        if used and name.strip().casefold() not in used:
            yield no_such_column(name, phrase(f"--column {role}", f"columns[{role!r}]"))
    present = {name.casefold() for part in found for name in part.columns}
    for name in sorted(request.selections["nodes"].without):
        if name.casefold() not in present and not any(part.problems for part in found):
            yield no_such_column(name, option("exclude"))


def _partial_features(found: list[PartSurvey]) -> Iterator[tuple[tuple[Kind, str, str], Problem]]:
    """The parts of one table must have the same columns."""
    found = [part for part in found if part.rows]
    features = {kind: _feature_names(found, kind) for kind in KINDS}
    for part in (part for part in found if not part.sparse):
        own = {name.casefold() for name in part.features}
        reasons = {name.casefold(): reason for name, reason in part.skipped.items()}
        for name in (name for name in features[part.kind] if name.casefold() not in own):
            what = f"{part.kind}: the feature {name!r} is a numeric column in only some parts"
            case = f"{part.part}: {reasons.get(name.casefold(), 'absent')}"
            remedy = f"Correct those parts, or leave it out with {option('exclude')}."
            yield (part.kind, name, part.part), Problem(what, case, remedy)


def _mixed_edges(found: list[PartSurvey]) -> Iterator[Problem]:
    shared = {p.counts is None: p.part for p in found if p.kind == "edges" and p.rows}
    if len(shared) == 2:
        what = f"edges: {shared[False]} has a query column and {shared[True]} has none"
        yield Problem(what, remedy="Give every part one, or none for one shared graph.")


def _no_network(found: list[PartSurvey]) -> Iterator[Problem]:
    for part in found:
        if part.kind in ("nodes", "edges") and part.counts is not None:
            what = f"{part.part} has a query column, but with seeds all queries share one graph"
            yield Problem(what, remedy="Remove that column, or leave out the seeds table.")
    of_nodes = {name.casefold() for name in _feature_names(found, "nodes")}
    for name in (name for name in _feature_names(found, "seeds") if name.casefold() in of_nodes):
        yield Problem(f"The feature {name!r} is in both nodes and seeds", remedy="Rename one.")


def _oversized(queries: pa.Array, rows: dict[Kind, Ints]) -> Iterator[Problem]:
    bounds: dict[Kind, int] = {"nodes": limits.QUERY_NODES, "edges": limits.QUERY_EDGES}
    for kind, limit in bounds.items():
        for number in np.flatnonzero(rows[kind] > limit):
            case = f"query {queries[number].as_py()!r} has {rows[kind][number]:,}"
            yield Problem(f"A query has more than {limit:,} {kind}", case, "Prune its graph.")


def _skipped(found: list[PartSurvey], wanted: Callable[[str], bool]) -> Iterator[str]:
    """For each table, a notice of the columns that became no feature, and why."""
    columns: dict[Kind, dict[str, str]] = {part.kind: {} for part in found}
    for part in found:
        if not part.sparse:  # LETOR's label is used
            columns[part.kind] |= {name: why for name, why in part.skipped.items() if wanted(name)}
    for kind, reasons in columns.items():
        if reasons:
            listed = "; ".join(f"{name!r} ({why})" for name, why in sorted(reasons.items()))
            hint = f" {option('categorical')} reads a text column as categories."
            yield f"Skipped in {kind}: {listed}.{hint if 'text' in reasons.values() else ''}"
