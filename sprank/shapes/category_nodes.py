"""The attributes of items and users in a network: numbers as features, and categories as nodes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags, Ints
from sprank.shapes.attributes import Attributes
from sprank.shapes.edge_list import EdgeList
from sprank.shapes.ids import Ids


@dataclass(frozen=True)
class Categories:
    """They are numbered after an edge list's ids."""

    names: pa.Array
    """Such as `item_genres=Comedy`."""
    member: Ints
    category: Ints
    """With `member`, which of the list's ids is in which category. Sorted by member."""
    features: dict[str, np.ndarray]
    """For the list's ids and then the categories."""

    @classmethod
    def of(cls, attributes: Attributes, rows: EdgeList) -> Self:
        """`rows` has all the ids of `attributes`."""
        names, members, categories = [rows.ids[:0]], [np.zeros(0, int)], [np.zeros(0, int)]
        size, filled = len(rows.ids), dict[str, tuple[np.ndarray, np.ndarray | int]]()
        for name, owners, cells in _columns(attributes, rows):
            if pa.types.is_floating(cells.type):
                given = ~np.isnan(values := cells.to_numpy())
                filled[name] = owners[given], values[given] - values[given].sum() / given.sum()
                continue
            ids = Ids.of(pc.list_flatten(cells))
            names.append(pc.utf8_replace_slice(ids.names, 0, 0, f"{name}="))
            members.append(owners[pc.list_parent_indices(cells).to_numpy()])
            categories.append(size + ids.codes)
            filled[f"{name}_category"] = np.arange(size, size := size + len(ids.names)), 1
        features: dict[str, np.ndarray] = {name: np.zeros(size, np.float32) for name in filled}
        for name, (nodes, own) in filled.items():
            features[name][nodes] = own
        member, category = np.concatenate(members), np.concatenate(categories)
        if len(names) > 1:
            features["is_category"] = np.arange(size) >= len(rows.ids)
            features["log_category_size"] = np.log(np.bincount(category, minlength=size).clip(1))
        order = np.argsort(member, kind="stable")
        return cls(pa.concat_arrays(names), member[order], category[order], features)

    def of_members(self, chosen: Flags) -> tuple[Ints, Ints]:
        """`member` and `category`, for some of the list's ids."""
        return self.member[chosen[self.member]], self.category[chosen[self.member]]


def _columns(attributes: Attributes, rows: EdgeList) -> Iterator[tuple[str, Ints, pa.ChunkedArray]]:
    """Each one's name in the network, each row's place in the list's ids, and its cells."""
    for side, table in sorted(attributes.items()):
        owners = rows.places(side, table["id"])
        for name, cells in zip(table.column_names[1:], table.columns[1:], strict=True):
            yield f"{side}_{name}", owners, cells
