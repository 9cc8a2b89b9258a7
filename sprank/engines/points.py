"""From a space's vectors to the kernels' `Points`, and from the kernels' `Slopes` back."""

import numpy as np

from sprank.arrays import Floats
from sprank.kernels.gradient import Slopes
from sprank.kernels.layout import MOST_GO, NODE_BLOCKS, Points
from sprank.kernels.series import terms_for
from sprank.model.space import FINEST_TOLERANCE, Space


class Packing:
    """Where each of a space's weights stands in the kernels' arrays, and its input's scaling."""

    def __init__(self, space: Space) -> None:
        model, self._space = space.model, space
        nodes, edges = model.inputs("node"), model.inputs("edge")
        every = [(block, name) for block in NODE_BLOCKS for name in nodes]
        every += [("edge", name) for name in edges]
        rows = {key: row for row, key in enumerate(every)}
        self._rows = np.array([rows[key] for key in space.names], np.int64)
        self._node_rows = len(NODE_BLOCKS) * len(nodes)
        self._node_offsets = np.array([model.scale_of("node", name).offset for name in nodes])
        self._edge_offsets = np.array([model.scale_of("edge", name).offset for name in edges])

    def points(self, phis: Floats, tolerance: float) -> Points:
        """One lane for each row of `phis`."""
        space, model = self._space, self._space.model
        weights = np.zeros((self._node_rows + len(self._edge_offsets), len(phis)))
        weights[self._rows] = phis.T[: len(self._rows)] / space.scales[:, None]
        if space.stays:  # holding times can magnify an error in a small pi
            tolerance = FINEST_TOLERANCE
        passes = "pass" in model.weights
        terms = terms_for(tolerance, 1 - MOST_GO if passes else space.least_restart_prob)
        return Points(
            weights[: self._node_rows].reshape(len(NODE_BLOCKS), -1, len(phis)),
            weights[self._node_rows :],
            self._node_offsets,
            self._edge_offsets,
            space.restart_probs(phis),
            space.powers(phis),
            space.hops(phis),
            passes=passes,
            exponential=space.link.exponential,
            equal_edges=model.equal_edges,
            stays=space.stays,
            tolerance=tolerance,
            score_tolerance=np.inf,
            extrapolates=space.extrapolates,
            terms=terms if space.solver == "series" else 0,
            lanes=(0,) * len(phis),
        )

    def gradients(self, phi: Floats, slopes: Slopes) -> Floats:
        """The chain rule through `points`: [query, coordinate of phi]."""
        by_node = slopes.node_weights.reshape(len(slopes.loss), self._node_rows)
        by_weight = np.hstack([by_node, slopes.edge_weights])[:, self._rows] / self._space.scales
        return self._space.gradients(phi, by_weight, slopes.restart_prob, slopes.hops, slopes.power)
