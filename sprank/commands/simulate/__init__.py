"""Synthetic data of any size, with labels from weights that training should find again."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa

from sprank import progress
from sprank.commands.simulate.browsing import browse, event_log
from sprank.commands.simulate.planting import draw_features, feature_names, judge, plant
from sprank.errors import InputError
from sprank.model import Model
from sprank.shapes.graphs import BrowsingGraphs
from sprank.shapes.output import NewData, Sizes
from sprank.storage import PathLike
from sprank.tables import limits
from sprank.tables.source import Source

__all__ = ["Simulation", "simulate"]

_RANGES = {
    "nodes": (1, limits.QUERY_NODES // 10),
    "features": (1, limits.FEATURES - 3),
    "noise": (0, 10),
}
_PART_CELLS = 10_000_000
_CELLS_BESIDE_FEATURES = 40
"""What a node's views, edges and ids take in memory, counted in features."""


@dataclass(frozen=True)
class Simulation:
    """What to simulate. The same settings give the same data."""

    queries: int
    nodes: int
    """In one query's graph, on average."""
    features: int
    judged: int
    """Labelled nodes for each query."""
    noise: float
    """The standard deviation of the error in the logarithm of a score, before it is graded."""
    seed: int
    log: bool
    """Whether to add the raw events and the feature table that give the same graphs."""

    def __post_init__(self) -> None:
        for name, (least, most) in _RANGES.items():
            if not least <= getattr(self, name) <= most:
                raise InputError(f"--{name} must be between {least} and {most:,}.")

    def parts(self) -> list[range]:
        """The queries that are in memory together."""
        step = max(1, _PART_CELLS // (self.nodes * (self.features + _CELLS_BESIDE_FEATURES)))
        return [range(self.queries)[first : first + step] for first in range(0, self.queries, step)]


def simulate(
    out: PathLike, settings: Simulation, file_type: Literal["parquet", "csv"] = "parquet"
) -> Sizes:
    """Write the tables, each as a folder of parts if they are large, and planted.json."""
    planted = plant(feature_names(settings.features), np.random.default_rng(settings.seed))
    names = ["nodes", "edges", "labels", "planted", *(["log", "features"] if settings.log else [])]
    parts, sizes = settings.parts(), Sizes()
    with NewData(out, names) as data, progress.task("Simulating") as task:
        for number, queries in enumerate(parts):
            tables = _tables(settings, planted, queries)
            part = f"/part-{number:05}" if len(parts) > 1 else ""
            for name, table in tables.items():
                data.write_table(f"{name}{part}.{file_type}", table)
            sizes += Sizes.of(tables)
            task.advance(queries.stop, settings.queries, "queries")
        data.add("planted.json").write(planted.to_json())
    return sizes


def _tables(settings: Simulation, planted: Model, queries: range) -> dict[str, pa.Table]:
    rng = np.random.default_rng([settings.seed, queries.stop])
    visits = browse(queries, settings.nodes, rng)
    graphs = BrowsingGraphs(visits)
    nodes, edges = graphs.nodes(), graphs.edges()
    for name, values in draw_features(feature_names(settings.features), len(nodes), rng).items():
        nodes = nodes.append_column(name, pa.array(values))
    labels = judge(Source(nodes=nodes, edges=edges), planted, settings.judged, settings.noise, rng)
    tables = {"nodes": nodes, "edges": edges, "labels": labels}
    if settings.log:
        tables["log"] = event_log(visits, f"u{queries.start}-", rng)
        tables["features"] = nodes.drop_columns("seed")
    return tables
