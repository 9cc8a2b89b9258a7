"""Supervised PageRank: learn a random walk's weights from relevance labels.

The names in `__all__` and `sprank.optim.minimize` are the public API. Other modules may change.
"""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from sprank.errors import InputError, SprankError
from sprank.moved import register_old_modules

if TYPE_CHECKING:
    from sprank.adapters import (
        from_interactions,
        from_links,
        from_networkx,
        from_scipy,
        from_triples,
    )
    from sprank.estimator import SupervisedPageRank
    from sprank.estimator.data import Queries
    from sprank.recommender import Recommender
    from sprank.retriever import Retriever
    from sprank.serving import Ranker

__all__ = [
    "InputError",
    "Queries",
    "Ranker",
    "Recommender",
    "Retriever",
    "SprankError",
    "SupervisedPageRank",
    "from_interactions",
    "from_links",
    "from_networkx",
    "from_scipy",
    "from_triples",
]

_HOMES = {
    "Queries": "estimator.data",
    "Ranker": "serving",
    "Recommender": "recommender",
    "Retriever": "retriever",
    "SupervisedPageRank": "estimator",
    "from_interactions": "adapters",
    "from_links": "adapters",
    "from_networkx": "adapters",
    "from_scipy": "adapters",
    "from_triples": "adapters",
}

logging.getLogger("sprank").addHandler(logging.NullHandler())
register_old_modules()


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line's help need not wait for Numba."""
    if name not in _HOMES:
        raise AttributeError(f"module 'sprank' has no attribute {name!r}")
    return getattr(importlib.import_module(f"sprank.{_HOMES[name]}"), name)
