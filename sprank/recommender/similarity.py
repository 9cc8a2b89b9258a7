"""How alike two items are: the cosine of their users and categories."""

import numpy as np
from scipy import sparse

from sprank.arrays import Floats
from sprank.shapes.category_nodes import Categories
from sprank.shapes.pairs import Pairs

SHRINKAGE = 5
"""Added to the divisor, so that one shared user does not make two rare items twins."""


class Similarity:
    def __init__(self, pairs: Pairs, categories: Categories) -> None:
        rows = pairs.rows
        item, category = categories.of_members(np.arange(len(rows.ids)) >= rows.users)
        ends = np.concatenate([pairs.target, item]), np.concatenate([pairs.source, category])
        size = len(rows.ids) + len(categories.names)
        self._by_item = sparse.csr_array((np.ones(len(ends[0])), ends), (size, size))
        self._by_neighbour = self._by_item.T.tocsr()
        self._norms = np.sqrt(np.diff(self._by_item.indptr))

    def to(self, item: int) -> Floats:
        """For every node. It is 0 for the item itself, and for what is no item."""
        shared = (self._by_item[[item]] @ self._by_neighbour).toarray()[0]
        shared[item] = 0
        return shared / (self._norms[item] * self._norms + SHRINKAGE)
