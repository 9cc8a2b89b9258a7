"""Synthetic data of any size, with labels from planted weights that training should recover."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa

from sprank import progress
from sprank.commands.simulate.browsing import browse, event_log, places
from sprank.engines import scores as ranking
from sprank.errors import InputError
from sprank.model import Model
from sprank.model.blocks import Block
from sprank.shapes.browsing import browsing_graphs
from sprank.shapes.output import NewData, Sizes, Tables
from sprank.storage import PathLike
from sprank.tables import limits
from sprank.tables.source import Source

FileType = Literal["parquet", "csv"]

PLANTED_NOTE = "The planted weights of synthetic data."
_BLOCKS: dict[Block, tuple[int, float]] = {"restart": (2, 1), "source": (1, 0.2), "target": (2, 1)}
"""How many features have a weight, and its mean. More of them, or large source weights, would even
out the walk until it is classical PageRank."""
_GRADES = 5
_PART_CELLS = 10_000_000
"""How much is in memory at once."""
_CELLS_BESIDE_FEATURES = 40
"""What a node's views, edges and ids take in memory, counted in features."""


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """The flags of `sprank simulate`, by their names. The same settings give the same data."""

    queries: int
    nodes: int
    features: int
    judged: int
    noise: float
    """The standard deviation of the error in the logarithm of a score, before it makes a label."""
    seed: int
    log: bool = False

    def __post_init__(self) -> None:
        ranges = {"features": (1, limits.FEATURES - 3), "noise": (0, 10)}
        for name, (least, most) in (self._sizes() | ranges).items():
            if not least <= getattr(self, name) <= most:
                raise InputError(f"--{name} must be between {least} and {most:,}.")

    def _sizes(self) -> dict[str, tuple[int, int]]:
        return {"nodes": (1, limits.QUERY_NODES // 10)}

    @property
    def feature_names(self) -> list[str]:
        return [f"f{n:0{len(str(self.features))}}" for n in range(1, self.features + 1)]


def simulate(out: PathLike, settings: Simulation, file_type: FileType) -> Sizes:
    """Write browsing graphs, each table as a folder of parts if it is large, and planted.json."""
    planted = _planted_model(settings.feature_names, np.random.default_rng(settings.seed))
    names = ["nodes", "edges", "labels", "planted", *(["log", "features"] if settings.log else [])]
    step = max(1, _PART_CELLS // (settings.nodes * (settings.features + _CELLS_BESIDE_FEATURES)))
    sizes = Sizes()
    with NewData(out, names) as data, progress.task("Simulating") as task:
        for first in range(0, settings.queries, step):
            queries = range(settings.queries)[first : first + step]
            tables = _tables(settings, planted, queries)
            part = f"/part-{first // step:05}" if step < settings.queries else ""
            for name, table in tables.items():
                data.write_table(f"{name}{part}.{file_type}", table)
            sizes.update(Sizes.of(tables))
            task.advance(queries.stop, settings.queries, "queries")
        data.add("planted.json").write(planted.to_json())
    return sizes


def draw_features(names: list[str], rows: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Thousandths in (0, 1], mostly small, as relevance signals are."""
    return {name: np.ceil(1000 * rng.beta(0.5, 2, rows)) / 1000 for name in names}


def _planted_model(names: list[str], rng: np.random.Generator) -> Model:
    """The paper's model, with positive weights on a few of the features."""
    weights: dict[Block, dict[str, float]] = {}
    for block, (count, mean) in _BLOCKS.items():
        chosen = sorted(rng.choice(names, min(count, len(names)), replace=False))
        weights[block] = {str(name): round(mean * rng.uniform(0.5, 1.5), 3) for name in chosen}
    return Model(weights=weights, meta=PLANTED_NOTE)


def _tables(settings: Simulation, planted: Model, queries: range) -> Tables:
    rng = np.random.default_rng([settings.seed, queries.stop])
    visits = browse(queries, settings.nodes, rng)
    tables = browsing_graphs(visits, with_features=False)
    for name, values in draw_features(settings.feature_names, len(tables["nodes"]), rng).items():
        tables["nodes"] = tables["nodes"].append_column(name, pa.array(values))
    tables["labels"] = _labels(Source(**tables), planted, settings, rng)
    if settings.log:
        tables["log"] = event_log(visits, f"u{queries.start}-", rng)
        tables["features"] = tables["nodes"].drop_columns("seed")
    return tables


def _labels(
    graphs: Source, planted: Model, settings: Simulation, rng: np.random.Generator
) -> pa.Table:
    """Grade the pages that classical PageRank puts first, as one grades a live system's results.

    Grades are equal steps of the planted score, up to the query's best. So a grade is a real gap in
    score, which the loss's margin asks for, and the choice of pages does not favour either model.
    """
    by_ids = [("query", "ascending"), ("node", "ascending")]
    classical, truth = (ranking.scores(graphs, m).sort_by(by_ids) for m in (Model(), planted))
    query = truth["query"].combine_chunks().dictionary_encode().indices.to_numpy()
    # A little noise decides ties, which the solver's last bits would decide otherwise.
    shown = classical["score"].to_numpy() * rng.lognormal(0, 0.001, len(query))
    rows = np.sort(np.lexsort((-shown, query))[places(np.bincount(query)) < settings.judged])
    merit = truth["score"].to_numpy()[rows] * rng.lognormal(0, settings.noise, len(rows))
    best = np.zeros(query[-1] + 1)
    np.maximum.at(best, query[rows], merit)
    grades = np.minimum(_GRADES * merit // best[query[rows]], _GRADES - 1).astype(int)
    return truth.select(["query", "node"]).take(rows).append_column("label", pa.array(grades))
