"""The user's own features and labels, joined with the nodes that a log gave."""

import logging

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank import progress
from sprank.errors import InputError
from sprank.problems import Problem, refuse
from sprank.shapes.options import BuildOptions, mark_column, mark_reading_options, mark_used
from sprank.shapes.output import Tables
from sprank.storage import Location, PathLike
from sprank.tables.discovery import find_files
from sprank.tables.lenient.columns import read_columns
from sprank.tables.lenient.names import ROLES
from sprank.tables.source import Selection, Source
from sprank.wording import counted

_KEYS = ("query", "node")
_BY_IDS = [(key, "ascending") for key in _KEYS]

log = logging.getLogger("sprank")


class UserTables:
    """They are read before the log, which is larger, so that a fault in them shows early."""

    def __init__(self, options: BuildOptions) -> None:
        self._keep, labels, features = options.keep, options.labels, options.features
        with progress.task("Reading the features and labels"):
            self._labels = None if labels is None else read_labels(labels, options.source)
            self._features = None if features is None else _read_features(features, options)

    def added_to(self, tables: Tables) -> Tables:
        """With the labels, the features, and those of their pages that are to be kept."""
        nodes, features = tables["nodes"], self._features
        if features is not None and "query" in features.column_names:
            nodes = _with_featured_pages(nodes, features, "featured" in self._keep)
        elif "featured" in self._keep:
            raise InputError(
                "--keep featured needs --features with a query column, to say in which graphs a "
                "page belongs."
            )
        if self._labels is not None:
            nodes = _with_judged_pages(nodes, self._labels, "judged" in self._keep)
            tables = tables | {"labels": self._labels}
        elif "judged" in self._keep:
            raise InputError("--keep judged needs --labels.")
        return tables | {"nodes": nodes if features is None else _with_features(nodes, features)}


def read_labels(path: PathLike, source: Source, in_network: bool = False) -> pa.Table:
    """Query, node and label, sorted and without repeated rows. A network's may be just a list."""
    parts = []
    for location in find_files(path):
        file = read_columns(location, {r: ROLES[r] for r in (*_KEYS, "label")}, source, "labels")
        is_list = in_network and file.table.num_columns == len(_KEYS)
        file.need(*_KEYS, *([] if is_list else ["label"]))
        mark_reading_options(file, source, "labels")
        ids = {key: file.ids(file.roles[key]) for key in _KEYS}
        grades = pa.repeat(1, len(file.table)) if is_list else file.numbers(file.roles["label"])
        parts.append(pa.table(ids | {"label": grades.cast("float64")}))
        refuse(file.problems)
    labels = pa.concat_tables(parts).group_by([*_KEYS, "label"]).aggregate([])
    _refuse_repeats(labels, "The labels give one page different grades", "Keep one.")
    return labels.sort_by(_BY_IDS)


def _read_features(given: PathLike, options: BuildOptions) -> pa.Table:
    """A table with `node`, perhaps `query`, and features, in which an empty cell is null."""
    path, parts = Location.of(given), {f: _read_feature_file(f, options) for f in find_files(given)}
    (first, model), *others = parts.items()
    for file, part in others:
        if differing := set(part.column_names) ^ set(model.column_names):
            raise InputError(
                f"Only one of {first} and {file} has {min(differing)!r}. Give it to both."
            )
    table = pa.concat_tables(parts.values(), promote_options="permissive")
    names = sorted(name for name in table.column_names if name not in _KEYS)
    empty = [name for name in names if table[name].null_count == len(table)]
    if names == empty:
        raise InputError(f"{path} has no features: no column beside the ids holds numbers.")
    for name in empty:
        log.warning(f"{path}: column {name!r} is empty, so a model needs --fill to use it.")
        table = table.drop_columns(name).append_column(name, pa.nulls(len(table)))
    _refuse_repeats(table, f"{path} has several rows for one page", "Keep one row for each.")
    return table.select([*_keys(table), *names])


def _read_feature_file(location: Location, options: BuildOptions) -> pa.Table:
    source = options.source
    file = read_columns(location, {r: ROLES[r] for r in (*_KEYS, "seed")}, source, "features")
    file.need("node")
    mark_reading_options(file, source, "features")
    for name in file.table.column_names:
        if name not in file.roles.values():
            mark_used("exclude", name.casefold())
        if name.casefold() == source.columns.get("label", "").casefold():
            mark_column("label", source, "features")
    ids = {key: file.ids(file.roles[key]) for key in _KEYS if key in file.roles}
    features, skipped = file.features(Selection(without=frozenset(options.exclude), may_miss=True))
    refuse(file.problems)
    for name, reason in skipped.items():
        log.info(f"{file.name}: column {name!r} is {reason}, so it is no feature.")
    return pa.table(ids | {name: pc.if_else(pc.is_nan(v), None, v) for name, v in features.items()})


def _with_featured_pages(nodes: pa.Table, features: pa.Table, keep: bool) -> pa.Table:
    absent = features.filter(_find(features, nodes).is_null())
    if keep:
        return _with_seeds(nodes, absent, "featured page")
    if len(absent):
        log.info(
            f"The graphs lack {len(absent):,} of the {len(features):,} featured pages, such as "
            f"{_example(absent)}. --keep featured adds them."
        )
    return nodes


def _with_judged_pages(nodes: pa.Table, labels: pa.Table, keep: bool) -> pa.Table:
    absent = labels.filter(_find(labels, nodes).is_null())
    covered = f"The graphs hold {len(labels) - len(absent):,} of the {len(labels):,} judged pages."
    if len(absent) and not keep:
        covered += (
            f" The rest, such as {_example(absent)}, count only in NDCG's ideal ranking. "
            "--keep judged adds them."
        )
    log.log(logging.INFO if len(absent) < len(labels) else logging.WARNING, covered)
    if keep:
        nodes = _with_seeds(nodes, absent, "judged page")
        if len(absent) and (absent["label"].to_numpy() > 0).all():
            log.warning(
                "All those pages are relevant, so a model may learn that pages without traffic are "
                "good, and the metrics will flatter it. Judge some bad pages too, or use --keep "
                "featured with each query's candidates."
            )
    return nodes


def _with_seeds(nodes: pa.Table, pages: pa.Table, noun: str) -> pa.Table:
    """They have no edges, so only as seeds can they score. The log's features are 0 for them."""
    log.info(f"Added {counted(len(pages), noun)} that the log lacks, as seeds.")
    given = {key: pages[key] for key in _KEYS} | {"seed": np.ones(len(pages), bool)}
    columns = {name: given.get(name, np.zeros(len(pages))) for name in nodes.column_names}
    return pa.concat_tables([nodes, pa.table(columns).cast(nodes.schema)]).sort_by(_BY_IDS)


def _with_features(nodes: pa.Table, features: pa.Table) -> pa.Table:
    """`nodes` with more columns, which are empty for a page that the table lacks."""
    own = {name.casefold() for name in nodes.column_names} - set(_KEYS)
    if taken := [name for name in features.column_names if name.casefold() in own]:
        raise InputError(
            f"The feature table has {taken[0]!r}, which is also made from the log. Rename it, or "
            "leave it out with --exclude."
        )
    rows = _find(nodes, features)
    if rows.null_count == len(nodes):
        raise InputError(
            f"The feature table has none of the log's pages: it has {_example(features)}, and the "
            f"log has {_example(nodes)}. Use the same ids in both."
        )
    if rows.null_count:
        log.warning(
            f"The feature table lacks {rows.null_count:,} of the {len(nodes):,} nodes, such as "
            f"{_example(nodes.filter(rows.is_null()))}. Their features are left empty, so training "
            "needs --fill."
        )
    found = features.drop_columns(_keys(features)).take(rows)
    return pa.table(nodes.columns + found.columns, nodes.column_names + found.column_names)


def _find(wanted: pa.Table, table: pa.Table) -> pa.ChunkedArray:
    """For each wanted row, the row of `table` with the same ids, or null."""

    def as_one_text(rows: pa.Table) -> pa.ChunkedArray:  # faster to look up than a join on both
        ids = (rows[key].cast(pa.large_string()) for key in _keys(table))
        return pc.binary_join_element_wise(*ids, pa.scalar("\0", pa.large_string()))

    return pc.index_in(as_one_text(wanted), as_one_text(table))


def _refuse_repeats(table: pa.Table, what: str, remedy: str) -> None:
    if repeats := table.filter(_find(table, table).to_numpy() != np.arange(len(table))):
        refuse([Problem(what, _example(repeats), remedy, len(repeats))])


def _keys(table: pa.Table) -> list[str]:
    return [key for key in _KEYS if key in table.column_names]


def _example(table: pa.Table) -> str:
    """The ids of the first row: `query 'cats', node 'A'`."""
    return ", ".join(f"{key} {table[key][0].as_py()!r}" for key in _keys(table))
