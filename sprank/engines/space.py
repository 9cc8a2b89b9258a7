"""A model's weights as one vector, phi, and several such vectors as the kernels' `Points`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from sprank.arrays import Floats, Ints
from sprank.kernels.gradient import Slopes
from sprank.kernels.layout import MOST_GO, NODE_BLOCKS, Points
from sprank.kernels.series import terms_for
from sprank.model import FREE_BLOCKS, LINKS, Block, Link, Model, Side, side_of

Solver = Literal["auto", "series"]

Tolerance = Annotated[float, Field(ge=1e-13, le=0.5)]

RANKING_TOLERANCE = 1e-8
FINEST_TOLERANCE = 1e-13

_BLOCKS: tuple[Block, ...] = ("restart", "source", "target", "edge", "stay", "pass")
LEARNED_PROBS = 0.01, 0.99


@dataclass(frozen=True)
class Space:
    """The models that share `model`'s features and scaling.

    phi holds the weights, block by block. Where they are learned, the logit of the restart
    probability and the logarithms of the hop weights and the power follow, each counted from
    `model`'s value.
    """

    model: Model
    learns_restart_prob: bool = False
    learns_power: bool = False
    solver: Solver = "auto"
    tolerance: float | None = None
    """The L1 error that the user allows in a query's scores. None leaves it to the engine."""
    learns_hops: bool = False
    extrapolates: bool = False
    """Training does. Ranking does not, so that a stored model's scores keep their last digits."""

    @cached_property
    def names(self) -> list[tuple[Block, str]]:
        weights = self.model.weights
        return [(b, name) for b in _BLOCKS for name in sorted(weights.get(b, ()), key=str.casefold)]

    @cached_property
    def start(self) -> Floats:
        weights = [self.model.weights[block][name] for block, name in self.names]
        hops = len(self.model.hops) * self.learns_hops
        return np.array(weights + [0.0] * (self.learns_restart_prob + hops + self.learns_power))

    @property
    def lower(self) -> Floats:
        lower = np.full(len(self.start), -np.inf)
        lower[: sum(block not in FREE_BLOCKS for block, _ in self.names)] = self.link.least_weight
        return lower

    @property
    def link(self) -> Link:
        return LINKS[self.model.link]

    @property
    def stays(self) -> bool:
        return bool(self.model.weights.get("stay")) or self.learns_power or self.model.power != 1

    def model_at(self, phi: Floats) -> Model:
        weights: dict[Block, dict[str, float]] = {block: {} for block in self.model.weights}
        for (block, name), weight in zip(self.names, phi.tolist(), strict=False):
            weights[block][name] = weight
        restart_prob, power = self._restart_probs(phi[None]), self._powers(phi[None])
        scalars = {"restart_prob": restart_prob.item(), "power": power.item()}
        return self.model.but(
            weights=weights, hops=tuple(self._hops(phi[None])[:, 0].tolist()), **scalars
        )

    def points(self, phis: Floats, tolerance: float) -> Points:
        """One lane for each row of `phis`."""
        weights = np.zeros((self._node_rows + len(self._offsets["edge"]), len(phis)))
        weights[self._rows] = phis.T[: len(self._rows)] / self._scales[:, None]
        if self.stays:  # holding times can magnify an error in a small pi
            tolerance = FINEST_TOLERANCE
        least_prob = LEARNED_PROBS[0] if self.learns_restart_prob else self.model.restart_prob
        passes = "pass" in self.model.weights
        terms = terms_for(tolerance, 1 - MOST_GO if passes else least_prob)
        return Points(
            weights[: self._node_rows].reshape(len(NODE_BLOCKS), -1, len(phis)),
            weights[self._node_rows :],
            self._offsets["node"],
            self._offsets["edge"],
            self._restart_probs(phis),
            self._powers(phis),
            self._hops(phis),
            passes=passes,
            exponential=self.link.exponential,
            equal_edges=self.model.equal_edges,
            stays=self.stays,
            tolerance=tolerance,
            score_tolerance=np.inf,
            extrapolates=self.extrapolates,
            terms=terms if self.solver == "series" else 0,
            lanes=(0,) * len(phis),
        )

    def gradients(self, phi: Floats, slopes: Slopes) -> Floats:
        """The chain rule through `points`: [query, coordinate of phi]."""
        by_node = slopes.node_weights.reshape(len(slopes.loss), self._node_rows)
        columns = [np.hstack([by_node, slopes.edge_weights])[:, self._rows] / self._scales]
        if self.learns_restart_prob:
            (low, high), prob = LEARNED_PROBS, self._restart_probs(phi[None])
            columns.append(slopes.restart_prob * (prob - low) * (high - prob) / (high - low))
        if self.learns_hops:
            columns.append(slopes.hops * self._hops(phi[None]).T)
        if self.learns_power:
            columns.append(slopes.power * self._powers(phi[None]))
        return np.column_stack(columns)

    def _restart_probs(self, phis: Floats) -> Floats:
        if not self.learns_restart_prob:
            return np.full(len(phis), self.model.restart_prob)
        low, high = LEARNED_PROBS
        first = min(max((self.model.restart_prob - low) / (high - low), 1e-6), 1 - 1e-6)
        odds = first / (1 - first) * _exp(phis[:, len(self.names)])
        return low + (high - low) * odds / (1 + odds)

    def _hops(self, phis: Floats) -> Floats:
        """[hop, point]."""
        first, own = len(self.names) + self.learns_restart_prob, np.array(self.model.hops, float)
        logs = phis[:, first : first + len(own)] if self.learns_hops else np.zeros((len(phis), 1))
        return np.ascontiguousarray((own * _exp(logs)).T)

    def _powers(self, phis: Floats) -> Floats:
        factors = _exp(phis[:, -1]) if self.learns_power else np.ones(len(phis))
        return self.model.power * factors

    @cached_property
    def _offsets(self) -> dict[Side, Floats]:
        def offsets(side: Side) -> Floats:
            return np.array([self.model.scale_of(side, n).offset for n in self.model.inputs(side)])

        return {"node": offsets("node"), "edge": offsets("edge")}

    @cached_property
    def _scales(self) -> Floats:
        return np.array([self.model.scale_of(side_of(b), name).scale for b, name in self.names])

    @property
    def _node_rows(self) -> int:
        return len(NODE_BLOCKS) * len(self._offsets["node"])

    @cached_property
    def _rows(self) -> Ints:
        """Where each weight stands among the node blocks' inputs, followed by the edge's."""
        every = [(block, name) for block in NODE_BLOCKS for name in self.model.inputs("node")]
        every += [("edge", name) for name in self.model.inputs("edge")]
        rows = {key: row for row, key in enumerate(every)}
        return np.array([rows[key] for key in self.names], np.int64)


def _exp(values: Floats) -> Floats:
    """Bounded, so that no step of an optimiser can overflow."""
    return np.exp(np.clip(values, -30, 30))
