"""Synthetic features, weights planted on them, and the labels that those weights lead to."""

import numpy as np
import pyarrow as pa

from sprank.commands.simulate.browsing import places
from sprank.engines import scores as ranking
from sprank.model import Model
from sprank.model.blocks import Block
from sprank.tables.source import Source

_GRADES = 5
_BLOCKS: dict[Block, tuple[int, float]] = {"restart": (2, 1), "source": (1, 0.2), "target": (2, 1)}
"""How many features have a weight, and its mean. More of them, or large source weights, would even
out the walk until it is classical PageRank."""


def feature_names(count: int) -> list[str]:
    return [f"f{number:0{len(str(count))}}" for number in range(1, count + 1)]


def draw_features(names: list[str], rows: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Thousandths in (0, 1], mostly small, as relevance signals are."""
    return {name: np.ceil(1000 * rng.beta(0.5, 2, rows)) / 1000 for name in names}


def plant(names: list[str], rng: np.random.Generator) -> Model:
    """The paper's model, with positive weights on a few of the features."""
    weights: dict[Block, dict[str, float]] = {}
    for block, (count, mean) in _BLOCKS.items():
        chosen = sorted(rng.choice(names, min(count, len(names)), replace=False))
        weights[block] = {str(name): round(mean * rng.uniform(0.5, 1.5), 3) for name in chosen}
    return Model(weights=weights, meta="The planted weights of synthetic data.")


def judge(
    graphs: Source, planted: Model, judged: int, noise: float, rng: np.random.Generator
) -> pa.Table:
    """Grade the pages that classical PageRank puts first, as one grades a live system's results.

    Grades are equal steps of the planted score, up to the query's best. So a grade is a real gap in
    score, which the loss's margin asks for, and the choice of pages does not favour either model.
    """
    classical, truth = _scores(graphs, Model()), _scores(graphs, planted)
    query = truth["query"].combine_chunks().dictionary_encode().indices.to_numpy()
    rows = _best_of_each(query, _blurred(classical["score"], 0.001, rng), judged)
    merit = _blurred(truth["score"].take(rows), noise, rng)
    best = np.zeros(query[-1] + 1)
    np.maximum.at(best, query[rows], merit)
    grades = np.minimum(_GRADES * merit // best[query[rows]], _GRADES - 1).astype(int)
    return truth.select(["query", "node"]).take(rows).append_column("label", pa.array(grades))


def _scores(graphs: Source, model: Model) -> pa.Table:
    return ranking.scores(graphs, model).sort_by([("query", "ascending"), ("node", "ascending")])


def _blurred(scores: pa.ChunkedArray, noise: float, rng: np.random.Generator) -> np.ndarray:
    """Even a little noise decides ties, which the solver's last bits would decide otherwise."""
    return np.asarray(scores.to_numpy() * rng.lognormal(0, noise, len(scores)))


def _best_of_each(query: np.ndarray, scores: np.ndarray, count: int) -> np.ndarray:
    return np.sort(np.lexsort((-scores, query))[places(np.bincount(query)) < count])
