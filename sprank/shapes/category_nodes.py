"""The attributes of items and users in a network: numbers as features, and categories as nodes."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags, Floats, Ints
from sprank.shapes.attributes import Attributes
from sprank.shapes.edge_list import EdgeList
from sprank.shapes.ids import Ids
from sprank.wording import counted, quote

log = logging.getLogger("sprank")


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
                filled[name] = owners[given], _clipped_and_centred(name, values[given])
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


def _clipped_and_centred(name: str, values: Floats) -> Floats:
    """Weights act through exp, so one placeholder such as 99999 would take every first place."""
    if not len(values):
        return values
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    clipped = values.clip(2 * low - high, 2 * high - low) if low < high else values
    if changed := np.count_nonzero(clipped != values):
        log.info(f"Clipped {counted(int(changed), 'outlying value')} of {quote(name)}.")
    return clipped - clipped.mean()


def _columns(attributes: Attributes, rows: EdgeList) -> Iterator[tuple[str, Ints, pa.ChunkedArray]]:
    """Each one's name in the network, each row's place in the list's ids, and its cells."""
    for side, table in sorted(attributes.items()):
        owners = rows.places(side, table["id"])
        for name, cells in zip(table.column_names[1:], table.columns[1:], strict=True):
            yield f"{side}_{name}", owners, cells
