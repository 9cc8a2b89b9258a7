"""Read someone's ranking, such as a TREC run, check it, and measure it."""

import logging
import re
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags, Floats
from sprank.datasets.batch import Graphs
from sprank.datasets.dataset import Dataset, Placement, open_request
from sprank.datasets.options import unused_options
from sprank.datasets.request import DataRequest, missing_table
from sprank.engines.interface import Ranking
from sprank.engines.per_query import ranking_of
from sprank.errors import InputError
from sprank.evaluation.comparison import Rules, judged_share, tied_answers
from sprank.evaluation.metrics import family
from sprank.messages import warn
from sprank.problems import notify, refuse
from sprank.storage import Location, PathLike
from sprank.tables.discovery import Part, find_files, find_labels, find_parts
from sprank.tables.lenient.columns import Columns
from sprank.tables.lenient.detection import open_table
from sprank.tables.lenient.encoding import peek
from sprank.tables.lenient.header import find_header
from sprank.tables.lenient.headerless import LETOR, PLAIN_TREC, QRELS, first_lines, looks_like
from sprank.tables.lenient.names import ROLES, TableSpec
from sprank.tables.lenient.numbers import count
from sprank.tables.lists import read_files
from sprank.tables.reading import ReadResult, read_part
from sprank.tables.source import Selection, Source
from sprank.tables.strict.cells import as_ids, basic_type
from sprank.tables.strict.formats import json_keys
from sprank.tables.strict.parquet import is_parquet
from sprank.wording import counted, quote
from sprank.workers.seam import each

log = logging.getLogger("sprank")

_SCORES = {role: ROLES[role] for role in ("query", "node", "score", "rank")}
_SCORED = r".+([\s,;|]|::).+([\s,;|]|::)[+-]?[\d.].*"
"""A line with a number after its first two fields."""
_PADDING = 3.39e38
"""implicit and Faiss pad a short ranking with the largest float32."""
_PLAIN = Source()

_NO_EDGES = pa.schema(dict.fromkeys(("query", "source", "target"), pa.string())).empty_table()


def is_run(path: PathLike) -> bool:
    """Whether this is a file of scores, or a folder of them, and so no model or training run."""
    try:
        return all(map(_holds_scores, find_files(path)))
    except InputError:
        return False


def read_run(path: PathLike, source: Source = _PLAIN) -> pa.Table:
    """The query, node and score of a TREC run or a table. Without scores, ranks give the order.

    The schema's metadata has the first file, its form, and the column that played each role.
    """
    return read_files(path, partial(_scores, source=source), "scores", ["query", "node"])


def _holds_scores(file: Location) -> bool:
    if is_parquet(file):
        return True
    start, spec = peek(file), TableSpec.of(_SCORES, _PLAIN, "ranking")
    if start.lstrip().startswith("{"):
        keys = json_keys(start.lstrip().partition("\n")[0])
        return len(keys) > 2 and keys.isdisjoint({"format", "weights"})
    lines, header = first_lines(start), find_header(re.sub("\r\n?", "\n", start), spec)
    if looks_like(LETOR, lines) or (looks_like(QRELS, lines) and looks_like(PLAIN_TREC, lines)):
        return False
    return looks_like(_SCORED, lines[1:] or lines) or bool(header and header.roles > 1)


def _scores(file: Location, source: Source) -> pa.Table:
    spec = TableSpec.of(_SCORES, source, "ranking")
    found = Columns(open_table(file, spec), spec, source.decimal)
    by_rank = "rank" in found.roles and ("rank" in spec.chosen or "score" not in found.roles)
    found.need("query", "node", order := "rank" if by_rank else "score")
    if any(_grades_itself(part, found, order, source, file) for part in find_labels(source)):
        raise InputError(
            f"{file} is both the labels and a ranking, so {quote(found.roles[order])} would grade "
            "itself. Name the labels' column with --column label=NAME."
        )
    if rivals := found.rivals("query"):  # PyTerrier writes both a query's id and its text
        names = [found.roles["query"], *rivals]
        found.roles["query"] = max(names, key=lambda n: _judged(source, "query", found.table[n]))
    found.log_notices()
    ids = {role: _ids(found, role, source) for role in ("query", "node")}
    values = found.numbers(found.roles[order]).cast(pa.float64())
    refuse(found.problems)
    how = {"file": found.name, "form": found.raw.form, **found.roles}
    run = pa.table({**ids, "score": pc.negate(values) if by_rank else values}, metadata=how)
    if not by_rank and "rank" in found.roles:
        _compare_orders(found, run)
    padding = pc.and_(pc.equal(run["node"], "-1"), pc.greater(pc.abs(values), _PADDING))
    if rows := count(padding := pc.or_(padding, pc.less(values, -_PADDING))):
        log.info(f"{file}: left out {counted(rows, 'row')} of padding, with a score of ±3.4e38.")
    return run.filter(pc.invert(padding))


def _grades_itself(labels: Part, run: Columns, order: str, source: Source, file: Location) -> bool:
    """Whether the labels are this very column, in this file or in a copy with further columns."""
    header = run.table.column_names
    if labels.name != run.name and (labels.size != file.info().size or len(header) <= 3):
        return False
    reading = _labels_in(labels, source)
    return reading.columns == header and reading.roles.get("label") == run.roles[order]


def _labels_in(part: Part, source: Source) -> ReadResult:
    return read_part(replace(part, in_network=True), source, Selection())


def _judged(source: Source, role: str, cells: pa.ChunkedArray) -> int:
    """How many of these ids the labels have."""
    ids, parts = as_ids(basic_type(cells))[0], find_labels(source)
    return sum(count(pc.is_in(ids, _labels_in(part, source).keys[role])) for part in parts)


def _ids(found: Columns, role: str, source: Source) -> pa.ChunkedArray:
    """Spaces around the ids of a text table stay if the labels, from Parquet, have them too."""
    ids, cells = found.ids(found.roles[role]), found.table[found.roles[role]]
    if not found.raw.delimiter or found.raw.positional:
        return ids
    spaced = _unguarded(cells.filter(pc.not_equal(cells, ids)))
    return _unguarded(cells if spaced and _judged(source, role, spaced) else ids)


def _compare_orders(found: Columns, run: pa.Table) -> None:
    with suppress(pa.ArrowException):  # ranks that are no numbers say nothing
        ranks = basic_type(found.table[found.roles["rank"]]).cast(pa.float64())
        order = [("query", "ascending"), ("rank", "ascending"), ("score", "descending")]
        rows = run.append_column("rank", ranks).sort_by(order)
        above, below = rows[:-1], rows[1:]
        rises = pc.and_(pc.equal(above[0], below[0]), pc.less(above["score"], below["score"]))
        if wrong := below.filter(rises):
            warn(
                f"{found.name}: the rank contradicts the score in {counted(len(wrong), 'row')}, as "
                f"in query {quote(wrong[0][0])}. The highest score counts as the best. If the "
                f"scores are distances, give --column rank={found.roles['rank']}."
            )


def _unguarded(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    """Remove the apostrophe that keeps a spreadsheet from taking an id for a formula."""
    number = pc.match_substring_regex(ids, r"^'+[+-]\d+(\.\d+)?$")  # which never gets one
    return pc.if_else(number, ids, pc.replace_substring_regex(ids, r"^'('*[=+\-@\t\r])", r"\1"))


def open_ranking(
    source: Source, ranking: pa.Table, again: bool = False
) -> AbstractContextManager[Dataset]:
    """A ranking as nodes without edges, with the source's labels and candidates.

    DATA may be a qrels file.
    """
    if not (labels := find_labels(source)):
        raise missing_table(source, "labels")
    candidates = find_parts(source, "candidates")
    roles = [
        *_roles_of("labels", "label"),
        *(_roles_of("candidates", "candidate") if candidates else ()),
    ]
    columns = {role: name for role, name in source.columns.items() if role in roles}
    own = replace(source.options, nodes=ranking, edges=_NO_EDGES, columns=columns)
    if again:  # the first opening has checked the columns, and said what it guessed
        own = replace(own, found_elsewhere=frozenset(columns))
    else:
        others = {role: name for role, name in source.columns.items() if role not in columns}
        notify(unused_options(Source(columns=others, found_elsewhere=source.found_elsewhere), []))
    request = DataRequest.of(own, {}, labels=False)
    request = request.only([*request.parts, *labels, *candidates])
    return open_request(request, Placement(), quiet=True, guesses=not again)


def _roles_of(table: str, own: str) -> list[str]:
    return [prefix + role for prefix in ("", f"{table}.") for role in ("query", "node", own)]


def measure_ranking(
    dataset: Dataset, source: Source, ranking: pa.Table, chosen: Flags, rules: Rules
) -> Floats:
    """[chosen query, column] for a table of query, node and score. It has no loss."""
    source, ranking = dataset.keep_candidates(source, ranking)
    with open_ranking(source, ranking, again=True) as own:
        found = dict(zip(own.queries, own.by_query(_metrics_of_scores, rules), strict=True))
        rows, labels = map(sum, zip(*each(own.shards, _excluded), strict=True))
    if rows or labels:
        lost = f"{counted(rows, 'row')} of a ranking, and {counted(labels, 'label')}"
        log.info(f"The candidates table leaves out {lost}.")
    queries = np.array(dataset.queries, object)[chosen]
    if absent := sum(query not in found for query in queries[dataset.labelled[chosen]]):
        metrics = family(rules.columns)
        log.warning(f"A ranking lacks {absent:,} of the queries; they count with {metrics} 0.")
    zeros = np.zeros(len(rules.columns) - 1)
    table = np.array([[np.nan, *found.get(query, zeros)] for query in queries])
    table[~dataset.labelled[chosen]] = np.nan
    return table


def _excluded(graphs: Graphs) -> tuple[int, int]:
    """How many nodes and labels."""
    return int((~graphs.candidate).sum()), int(graphs.dropped[:, 1].sum())


def _metrics_of_scores(graphs: Graphs, rules: Rules) -> Floats:
    scores = next(graphs.node_features.columns(["score"]))

    def ranked(judged_only: bool) -> Ranking:
        rows, starts = graphs.rows_of(np.arange(len(graphs.queries)), judged_only)
        return ranking_of(graphs, rows, starts, scores[rows])

    whole = ranked(False)
    metrics = rules.metrics_of(ranked(True) if rules.unjudged == "skip" else whole, graphs.judged)
    judged = [judged_share(whole, graphs)] if rules.with_judged else []
    tied = [tied_answers(whole, whole)] if rules.with_tied else []
    return np.column_stack([metrics, *judged, *tied])
