"""From browsing and search logs to a data set's tables."""

import logging
from collections.abc import Collection, Sequence

import pyarrow as pa

from sprank import progress
from sprank.errors import InputError
from sprank.shapes import joining
from sprank.shapes.graphs import BrowsingGraphs, Visits
from sprank.shapes.hiding import Hiding
from sprank.shapes.impressions import impression_tables
from sprank.shapes.joining import FeatureFiles
from sprank.shapes.keeping import Kept, with_kept
from sprank.shapes.output import NewData, Sizes
from sprank.shapes.reading import LogStyle, read_log
from sprank.shapes.times import TimeStyle
from sprank.shapes.visits import find_visits
from sprank.storage import PathLike
from sprank.tables.source import Source
from sprank.wording import counted

__all__ = ["FeatureFiles", "LogStyle", "TimeStyle", "build"]

log = logging.getLogger("sprank")


def build(
    logs: Sequence[PathLike],
    out: PathLike,
    features: FeatureFiles | None,
    judgments: PathLike | None,
    source: Source,
    style: LogStyle,
    hiding: Hiding,
    keep: Collection[Kept] = (),
) -> Sizes:
    """Write each query's graph to a new data folder.

    `source` says how the columns of all files are read. Without `judgments`, the sessions of
    impressions that `hiding` chooses give labels. A table of `features` replaces those of a
    browsing log, and adds to those of impressions.
    """
    judged, impressions = judgments is not None, style.shape == "impressions"
    optional = {"labels": judged or (impressions and hiding.share > 0), "shown": impressions}
    with NewData(out, ["nodes", "edges", *filter(optional.get, optional)]) as data:
        with progress.task("Reading the features and labels"):
            labels = None if judgments is None else joining.read_labels(judgments, source)
            known = None if features is None else joining.read_features(features, source)
        with progress.task("Making the graphs"):
            if impressions:
                tables = impression_tables(
                    read_log(logs, source, style), Hiding(0) if judged else hiding
                )
            else:
                visits = find_visits(read_log(logs, source, style), style.gap_minutes)
                tables = _browsing_tables(visits, with_features=known is None)
            nodes = with_kept(tables["nodes"], labels, known, keep)
            tables["nodes"] = nodes if known is None else joining.with_features(nodes, known)
        if labels is not None:
            tables["labels"] = labels
        with progress.task("Writing the tables"):
            for name, table in tables.items():
                data.write_table(f"{name}.parquet", table)
    return Sizes.of(tables)


def _browsing_tables(visits: Visits, with_features: bool) -> dict[str, pa.Table]:
    if not len(visits.page):
        raise InputError("The log has no visit: no query in it is followed by a page.")
    views = counted(len(visits.page), "page view")
    log.info(f"Kept {views} in {counted(int(visits.first.sum()), 'visit')}.")
    if visits.first.all():
        log.warning("No visit has a second page, so the graphs have no edges.")
    graphs = BrowsingGraphs(visits)
    nodes = graphs.nodes()
    if with_features:
        nodes = joining.side_by_side(nodes, graphs.features())
    return {"edges": graphs.edges(), "nodes": nodes}
