"""A network's tables as its kernels read them, for the engine and for serving."""

import numpy as np

from sprank.arrays import Flags, Indices, Ints
from sprank.datasets.inputs import as_stored, columns, inputs_in
from sprank.datasets.network import PlainTable
from sprank.kernels.layout import read_only
from sprank.kernels.network.layout import CandidateLists, Inputs, Seeds
from sprank.model import Model
from sprank.model.blocks import Side

NETWORK_TOLERANCE = 1e-6
NO_INPUTS = Inputs(read_only(np.empty((0, 0))), np.empty(0))


def inputs_of(table: PlainTable, model: Model, side: Side) -> tuple[Inputs, Ints]:
    """Those of the model's inputs that come from this table, and their places among them all."""
    names, values = inputs_in(table, model, side), table.values
    if not as_stored(table, model, side):
        values = np.empty((len(names), table.starts[-1]))
        for row, column in zip(values, columns(table, model, side), strict=True):
            row[:] = column
    offsets = np.array([model.scale_of(side, name).offset for name in names], np.float64)
    places = np.flatnonzero([name in names for name in model.inputs(side)])
    return Inputs(read_only(values), offsets), places


def seeds_of(
    starts: Ints, nodes: Indices, candidate: Flags, inputs: Inputs, lists: CandidateLists
) -> Seeds:
    return Seeds(read_only(starts), read_only(nodes), read_only(candidate), inputs, lists)
