"""Many users' recommendations at once, by the engine that `sprank rank` uses."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from sprank.arrays import Ints, groups_of, rows_in
from sprank.engines import engine_for
from sprank.model.space import RANKING_TOLERANCE, Space
from sprank.recommender.index import Index
from sprank.serving.query_graph import batch_of
from sprank.serving.requests import SeedRows

_AT_ONCE = 20_000


def top_of_users(
    index: Index, names: list[str] | None, k: int, allowed: list[str] | None, excluded: list[str]
) -> pa.Table:
    """In the order of `names`, and each user's best first."""
    raise NotImplementedError
