"""A network's tables as its kernels read them, for the engine and for serving."""

from itertools import chain

import numpy as np

from sprank.arrays import Flags, Indices, Ints
from sprank.datasets.inputs import Arranged, as_stored, columns
from sprank.datasets.network import PlainTable
from sprank.kernels.layout import read_only
from sprank.kernels.network.layout import CandidateLists, Inputs, Seeds
from sprank.model import Model
from sprank.model.blocks import Side

NETWORK_TOLERANCE = 1e-6
NO_INPUTS = Inputs(read_only(np.empty((0, 0))), np.empty(0))


def inputs_of(table: PlainTable, model: Model, side: Side) -> tuple[Inputs, Ints]:
    """Those of the model's inputs that come from this table, and their places among them all."""
    inputs, values = Arranged.of(table, model, side), table.values
    if not as_stored(table, model, side):
        values = np.empty((len(inputs.dense) + len(inputs.codes), table.starts[-1]))
        every = chain(columns(table, model, side, inputs.dense), inputs.codes)
        for row, column in zip(values, every, strict=True):
            row[:] = column
    offsets = np.array([model.scale_of(side, name).offset for name in inputs.dense], np.float64)
    place = {name: at for at, name in enumerate(model.inputs(side))}
    return Inputs(read_only(values), offsets), np.array([place[n] for n in inputs.names], np.int64)


def seeds_of(
    starts: Ints, nodes: Indices, candidate: Flags, inputs: Inputs, lists: CandidateLists
) -> Seeds:
    return Seeds(read_only(starts), read_only(nodes), read_only(candidate), inputs, lists)
