"""A network as SciPy matrices, for the rivals, and their scores as a ranking."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sprank.arrays import Floats, Ints

Scorer = Callable[[Ints], Floats]
"""From places in `Network.queries` to their scores, as [query, node]."""

_CELLS = 1 << 22  # scores held at once


def read_table(file: Path) -> pd.DataFrame:
    """With ids as text, as sprank takes them."""
    table = pd.read_parquet(file)
    return table.astype({c: str for c in ("query", "node", "source", "target") if c in table})


class Network:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.nodes = read_table(folder / "nodes.parquet").set_index("node").sort_index()
        self.seeds = read_table(folder / "seeds.parquet")
        self.queries = pd.Index(self.seeds["query"].unique())
        edges = read_table(folder / "edges.parquet")
        ends = tuple(self.nodes.index.get_indexer(edges[end]) for end in ("source", "target"))
        self.graph = sp.csr_array((np.ones(len(edges)), ends), (len(self.nodes),) * 2)
        self.degrees: Floats = np.maximum(self.graph.sum(axis=1), 1)
        self._seed_places = self.places(self.seeds)

    @cached_property
    def labels(self) -> pd.DataFrame:
        return read_table(self.folder / "labels.parquet")

    def places(self, rows: pd.DataFrame) -> tuple[Ints, Ints]:
        """Of each row's query and node; -1 for one that the network lacks."""
        return self.queries.get_indexer(rows["query"]), self.nodes.index.get_indexer(rows["node"])

    def on_seeds(self, values: ArrayLike) -> sp.csr_array:
        """[query, node], from one value for all seeds or one for each."""
        cells = np.full(len(self.seeds), values, float)
        return sp.csr_array((cells, self._seed_places), (len(self.queries), len(self.nodes)))

    def ranking(
        self, scorer: Scorer, top: int, queries: Ints | None = None, among: Path | None = None
    ) -> pd.DataFrame:
        """Each query's best candidates that score above 0; `among` labels the only ones allowed."""
        queries = np.arange(len(self.queries)) if queries is None else queries
        candidates = np.flatnonzero(np.full(len(self.nodes), self.nodes.get("candidate", True)))
        barred = self.on_seeds(np.logical_not(self.seeds.get("candidate", True)))
        allowed = None if among is None else self._marks(read_table(among))
        pieces, top = [], min(top, len(candidates))
        step = max(1, _CELLS // len(self.nodes))
        for some in np.split(queries, range(step, len(queries), step)):
            scores = scorer(some)
            scores[barred[some].nonzero()] = 0
            if allowed is not None:
                scores *= allowed[some].toarray()
            pieces.append(self._best(scores[:, candidates], some, candidates, top))
        return pd.concat(pieces, ignore_index=True)

    def _best(self, scores: Floats, queries: Ints, nodes: Ints, top: int) -> pd.DataFrame:
        """Ties go to the id that is last as text, as in sprank, also at the cut."""
        least = np.partition(scores, -top, axis=1)[:, [-top]]
        row, column = np.nonzero((scores >= least) & (scores > 0))
        order = np.lexsort([-column, -scores[row, column], row])
        row, column = row[order], column[order]
        found = {
            "query": self.queries[queries[row]],
            "node": self.nodes.index[nodes[column]],
            "score": scores[row, column],
            "rank": np.arange(len(row)) - np.searchsorted(row, row) + 1,
        }
        return pd.DataFrame(found)[found["rank"] <= top]

    def _marks(self, rows: pd.DataFrame) -> sp.csr_array:
        query, node = self.places(rows)
        known = (query >= 0) & (node >= 0)
        shape = len(self.queries), len(self.nodes)
        return sp.csr_array((np.ones(known.sum(), bool), (query[known], node[known])), shape)
