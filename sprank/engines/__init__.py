"""The scoring interface, and an engine behind it for each kind of data."""

from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from sprank.arrays import Flags
from sprank.datasets.batch import Batch, Graphs, Shard
from sprank.datasets.dataset import Dataset
from sprank.datasets.inputs import is_cached
from sprank.datasets.network import NetworkQueries
from sprank.engines.interface import Engine
from sprank.engines.kinds import KindsEngine
from sprank.engines.losses import HINGE_LOSS, Loss
from sprank.engines.network import NetworkEngine
from sprank.engines.per_query import PerQueryEngine
from sprank.model.space import Space
from sprank.workers.seam import Shards


def open_engines(
    dataset: Dataset, space: Space, loss: Loss = HINGE_LOSS, wanted: Flags | None = None
) -> AbstractContextManager[Shards[list[Engine]]]:
    """An engine for each batch, which stays with that batch's worker until the context ends.

    Computed inputs are expensive, so with those the batches may lack queries not `wanted`.
    """
    computes = space.model.transforms or space.model.fill
    return dataset.shards.derive(_engines, space, loss, wanted if computes else None)


def engine_for(batch: Batch, space: Space, loss: Loss = HINGE_LOSS) -> Engine:
    if space.model.kinds:
        return KindsEngine(
            batch,
            space,
            partial(_plain_engine, batch, loss, for_kinds=True),
            isinstance(batch, NetworkQueries),
        )
    return _plain_engine(batch, loss, space)


def _plain_engine(batch: Batch, loss: Loss, space: Space, for_kinds: bool = False) -> Engine:
    if isinstance(batch, NetworkQueries):
        return NetworkEngine(batch, space, loss, for_kinds)
    assert isinstance(batch, Graphs)
    return PerQueryEngine(batch, space, loss)


def _engines(shard: Shard, space: Space, loss: Loss, wanted: Flags | None) -> list[Engine]:
    batches = (_narrowed(batch, wanted) for batch in shard)
    return [engine_for(batch, space, loss) for batch in batches if len(batch.numbers)]


def _narrowed(batch: Batch, wanted: Flags | None) -> Batch:
    if wanted is None or wanted[batch.numbers].all() or is_cached(batch):
        return batch
    return batch.only(np.flatnonzero(wanted[batch.numbers]))
