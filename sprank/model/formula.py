"""The model in plain NumPy and SciPy. The engines compute the same, and are tested against it.

With scaled node features V, edge features E, the restart probability a and n nodes:

    pi0_i   = link(<restart, V_i>) on seeds, normalised
    P_ij    = link(<source, V_i> + <target, V_j> + <edge, E_ij>), normalised by row
    go_i    = 1 - a, or with `pass`: min(sigmoid(logit(1 - a) + <pass, V_i>), 0.99)
    x_0     = pi0,   x_k+1 = P^T (go * x_k)
    pi      = sum_k hops[k] * x_k, normalised; without `hops`, every k has weight 1
    score_i = (pi_i + floor / n)^power * exp(<stay, V_i>), normalised

Without seeds, pi is 0. A query of some kind has the model that `Model.of_kind` gives.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import expit, logit, softmax

from sprank.arrays import Floats, Ints
from sprank.model import Model
from sprank.model.blocks import MOST_GO, Block, Side, side_of


@dataclass(frozen=True)
class Indicator:
    """An input that has one value in some rows, and is 0 in all others."""

    rows: Ints
    value: float

    def __getitem__(self, row: int) -> float:
        return self.value * (row in self.rows)


@dataclass(frozen=True)
class Walk:
    """A model's walk on one query's graph, whose nodes are numbered from 0 to `size`."""

    model: Model
    size: int
    seeds: Ints
    source: Ints
    target: Ints
    inputs: dict[Side, dict[str, Floats | Indicator]]
    """V and E: the model's inputs by name, scaled."""

    def dot(self, block: Block) -> Floats:
        """<block, V_i> for each node, or <block, E_ij> for each edge."""
        side = side_of(block)
        total = np.zeros(self.size if side == "node" else len(self.source))
        for name, weight in self.model.weights.get(block, {}).items():
            if isinstance(values := self.inputs[side][name], Indicator):
                total[values.rows] += weight * values.value
            else:
                total += weight * values
        return total

    @cached_property
    def pi0(self) -> Floats:
        """Where the walk restarts: evenly over the seeds if all their weights are 0."""
        shares = self._normalised_link(self.dot("restart")[self.seeds], np.zeros_like(self.seeds))
        pi0 = np.zeros(self.size)
        pi0[self.seeds] = shares if shares.any() else 1 / max(len(self.seeds), 1)
        return pi0

    @cached_property
    def transitions(self) -> Floats:
        """P_ij for each edge. A node whose out-edges all weigh 0 has none, and so restarts."""
        if self.model.equal_edges:
            return self._normalised_link(np.ones(len(self.source)), self.source)
        ends = self.dot("source")[self.source] + self.dot("target")[self.target]
        return self._normalised_link(ends + self.dot("edge"), self.source)

    @cached_property
    def go(self) -> Floats:
        """The chance that the walk moves on from each node."""
        a = self.model.restart_prob
        if "pass" not in self.model.weights:
            return np.full(self.size, 1 - a)
        return np.minimum(expit(logit(1 - a) + self.dot("pass")), MOST_GO)

    @cached_property
    def chances(self) -> Floats:
        """go_i * P_ij for each edge."""
        return self.go[self.source] * self.transitions

    @cached_property
    def step(self) -> sparse.csc_array:
        """The matrix that takes x_k to x_k+1."""
        return sparse.csc_array((self.chances, (self.target, self.source)), (self.size, self.size))

    @cached_property
    def x(self) -> Floats:
        """[k, node], for each k that `hops` weighs."""
        x = np.tile(self.pi0, (len(self.model.hops), 1))
        for before, after in pairwise(x):
            after[:] = self.step @ before
        return x

    @cached_property
    def pi(self) -> Floats:
        if self.model.hops:
            visits = np.array(self.model.hops) @ self.x
        else:
            visits = spsolve(sparse.eye_array(self.size, format="csc") - self.step, self.pi0)
        return np.maximum(visits, 0) / (visits.sum() or 1)

    @cached_property
    def scores(self) -> Floats:
        scores, raised = np.zeros(self.size), self.pi + self.model.floor / self.size
        if (scored := raised > 0).any():
            logs = self.model.power * np.log(raised[scored]) + self.dot("stay")[scored]
            scores[scored] = softmax(logs)
        return scores

    def _normalised_link(self, arguments: Floats, groups: Ints) -> Floats:
        """link(argument), as a share of its group's sum."""
        if self.model.link == "exp":
            largest = np.full(self.size, -np.inf)
            np.maximum.at(largest, groups, arguments)
            weights = np.exp(arguments - largest[groups])
        else:
            weights = np.maximum(arguments, 0)
        sums = np.bincount(groups, weights)[groups]
        return np.divide(weights, sums, out=np.zeros(len(weights)), where=sums > 0)
