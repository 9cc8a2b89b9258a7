"""The one way from a model and some queries to scores, losses and gradients."""

from dataclasses import dataclass
from typing import Protocol

from sprank.arrays import Floats, Ints, heads
from sprank.datasets.batch import Batch
from sprank.engines.score_warnings import ScoreWarnings


@dataclass(frozen=True)
class Ranking:
    """Each query's nodes by falling score. A query that was not asked for has no rows."""

    starts: Ints
    nodes: Ints
    """Places in the batch's `nodes`."""
    scores: Floats
    grades: Floats
    """0 for an unjudged node."""

    def best(self, top: int | None) -> "Ranking":
        """Each query's first `top` rows."""
        rows, starts = heads(self.starts, top)
        return Ranking(starts, self.nodes[rows], self.scores[rows], self.grades[rows])


@dataclass(frozen=True)
class Scored:
    ranking: Ranking
    losses: Floats
    """One for each query asked for."""
    warnings: ScoreWarnings


class Engine(Protocol):
    """Works on one batch, for the models of one space. `queries` are rising places in the batch.

    A query's result depends on no other query, and a point's on no other point.
    """

    @property
    def batch(self) -> Batch: ...

    @property
    def nbytes(self) -> int:
        """The memory that it holds beside the batch's."""

    def losses(self, queries: Ints, phis: Floats, tolerance: float) -> Floats:
        """[query, point]."""

    def gradients(self, queries: Ints, phi: Floats, tolerance: float) -> Floats:
        """[query, (the loss, then its derivative by each coordinate)].

        With kinds, the coordinates are the shared ones, then those of the query's kind, then zeros.
        """

    def score(
        self,
        queries: Ints,
        phi: Floats,
        tolerance: float,
        judged_only: bool,
        top: int | None = None,
    ) -> Scored:
        """`top` keeps that many rows of each query. The losses are those of all its nodes."""
