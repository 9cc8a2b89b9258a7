"""From browsing logs to a data set's tables."""

import logging
from collections.abc import Sequence

import pyarrow as pa

from sprank.errors import InputError
from sprank.storage import PathLike
from sprank.tables.source import Source
from sprank.tools.build import joining
from sprank.tools.build.graphs import BrowsingGraphs, Visits
from sprank.tools.build.joining import FeatureFiles
from sprank.tools.build.output import NewData, Sizes
from sprank.tools.build.reading import LogStyle, read_log
from sprank.tools.build.times import TimeStyle
from sprank.tools.build.visits import find_visits

__all__ = ["FeatureFiles", "LogStyle", "TimeStyle", "build"]

log = logging.getLogger("sprank")


def build(
    logs: Sequence[PathLike],
    out: PathLike,
    features: FeatureFiles | None,
    source: Source,
    style: LogStyle,
) -> Sizes:
    """Write each query's browsing graph to a new data folder.

    `source` has the labels, if any, and says how the columns of all files are read. Without a table
    of `features`, they come from the log.
    """
    has_labels = source.labels is not None
    with NewData(out, ["nodes", "edges", *(["labels"] if has_labels else [])]) as data:
        tables = {"labels": joining.read_labels(source)} if has_labels else {}
        known = None if features is None else joining.read_features(features, source)
        tables |= _graph_tables(
            find_visits(read_log(logs, source, style), style.gap_minutes), known
        )
        if has_labels:
            joining.report_coverage(tables["nodes"], tables["labels"])
        for name, table in tables.items():
            data.write_table(f"{name}.parquet", table)
    return Sizes.of(tables)


def _graph_tables(visits: Visits, known: pa.Table | None) -> dict[str, pa.Table]:
    if not len(visits.page):
        raise InputError("The log has no visit: no query in it is followed by a page.")
    log.info(f"Kept {len(visits.page):,} page views in {visits.first.sum():,} visits.")
    if visits.first.all():
        log.warning("No visit has a second page, so the graphs have no edges.")
    graphs = BrowsingGraphs(visits)
    nodes = graphs.nodes()
    features = graphs.features() if known is None else joining.features_of(nodes, known)
    columns, names = nodes.columns + features.columns, nodes.column_names + features.column_names
    return {"edges": graphs.edges(), "nodes": pa.table(columns, names)}
