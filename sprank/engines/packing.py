"""From a space's vectors to the kernels' `Parameters`, and from their `Gradients` back."""

from collections.abc import Mapping

import numpy as np

from sprank.arrays import Floats
from sprank.datasets.inputs import Arranged
from sprank.kernels.layout import EDGE_BLOCKS, NODE_BLOCKS, Gradients, Parameters
from sprank.kernels.series import terms_for
from sprank.model.blocks import MOST_GO, SIDES, Side
from sprank.model.space import FINEST_TOLERANCE, Space


class Packing:
    """Where each of a space's weights stands in the kernels' arrays, and its input's scaling."""

    def __init__(self, space: Space, inputs: Mapping[Side, Arranged] | None = None) -> None:
        """Without `inputs`, they are in the model's order."""
        model, self._space = space.model, space
        nodes, edges = (inputs[side].names if inputs else model.inputs(side) for side in SIDES)
        every = [(block, name) for block in NODE_BLOCKS for name in nodes]
        every += [(block, name) for block in EDGE_BLOCKS for name in edges]
        rows = {key: row for row, key in enumerate(every)}
        self._rows = np.array([rows[key] for key in space.names], np.int64)
        self._size, self._node_rows = len(every), len(NODE_BLOCKS) * len(nodes)
        self._has = tuple(block in model.weights for block in NODE_BLOCKS)
        if inputs:
            nodes, edges = (inputs[side].dense for side in SIDES)
        self._node_offsets = np.array([model.scale_of("node", name).offset for name in nodes])
        self._edge_offsets = np.array([model.scale_of("edge", name).offset for name in edges])

    def parameters(self, phis: Floats, tolerance: float) -> Parameters:
        """One lane for each row of `phis`."""
        space, model = self._space, self._space.model
        weights = np.zeros((self._size, len(phis)))
        weights[self._rows] = phis.T[: len(self._rows)] / space.scales[:, None]
        if space.stays:  # holding times can magnify an error in a small pi
            tolerance = FINEST_TOLERANCE
        least_prob = 1 - MOST_GO if "pass" in model.weights else space.least_restart_prob
        return Parameters(
            weights[: self._node_rows].reshape(len(NODE_BLOCKS), -1, len(phis)),
            weights[self._node_rows :].reshape(len(EDGE_BLOCKS), -1, len(phis)),
            self._node_offsets,
            self._edge_offsets,
            space.restart_probs(phis),
            space.floors(phis),
            space.powers(phis),
            space.hops(phis),
            has=self._has,
            exponential=space.link.exponential,
            equal_edges=model.equal_edges,
            stays=space.stays,
            tolerance=tolerance,
            score_tolerance=np.inf,
            extrapolates=space.extrapolates,
            terms=terms_for(tolerance, least_prob) if space.solver == "series" else 0,
            lanes=(0,) * len(phis),
        )

    def gradients(self, phi: Floats, found: Gradients) -> Floats:
        """The chain rule through `parameters`: [query, (the loss, then each coordinate of phi)]."""
        queries, edge_rows = len(found.loss), self._size - self._node_rows
        of_nodes = found.node_weights.reshape(queries, self._node_rows)
        rows = np.hstack([of_nodes, found.edge_weights.reshape(queries, edge_rows)])
        d_weight = rows[:, self._rows] / self._space.scales
        others = found.restart_prob, found.hops, found.floor, found.power
        return np.column_stack([found.loss, self._space.gradients(phi, d_weight, *others)])
