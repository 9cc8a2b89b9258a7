"""The scoring interface, and an engine behind it for each kind of data."""

from contextlib import AbstractContextManager

from sprank.graphs.dataset import Dataset
from sprank.graphs.network import Batch, NetworkQueries, Shard
from sprank.ranking.engines.interface import Engine
from sprank.ranking.engines.network import NetworkEngine
from sprank.ranking.engines.per_query import PerQueryEngine
from sprank.ranking.losses import HINGE_LOSS, Loss
from sprank.ranking.space import Space
from sprank.workers.seam import Shards


def open_engines(
    dataset: Dataset, space: Space, loss: Loss = HINGE_LOSS
) -> AbstractContextManager[Shards[list[Engine]]]:
    """An engine for each batch, which stays with that batch's worker until the context ends."""
    return dataset.shards.derive(_engines, space, loss)


def engine_for(batch: Batch, space: Space, loss: Loss = HINGE_LOSS) -> Engine:
    if isinstance(batch, NetworkQueries):
        return NetworkEngine(batch, space, loss)
    return PerQueryEngine(batch, space, loss)


def _engines(shard: Shard, space: Space, loss: Loss) -> list[Engine]:
    return [engine_for(batch, space, loss) for batch in shard]
