"""A log and a model, ready for requests. It never changes, so threads can share it."""

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags, Floats, Ints, starts_of
from sprank.errors import InputError
from sprank.estimator import estimator_of
from sprank.messages import python_api, warn
from sprank.model import Model
from sprank.recommender.similarity import Similarity
from sprank.serving import Ranker
from sprank.shapes.edge_list import IdType
from sprank.shapes.networks import Log
from sprank.shapes.pairs import LATELY
from sprank.shapes.request import RequestSeeds
from sprank.wording import counted, quote

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,37}")
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


class Request(NamedTuple):
    nodes: Ints
    """The seeds, as numbers of the network's ids."""
    features: Mapping[str, np.ndarray]
    disliked: Ints


class Index:
    """Users, items and categories are numbered as in `NetworkTables`."""

    def __init__(self, log: Log, model: Model) -> None:
        network, rows = log.network(), log.pairs.rows
        tables, self.model, self._log, self._rows = network.tables(), model, log, rows
        seeds = tables.pop("seeds")
        _require_features(model, [seeds, *tables.values()])
        self.names: list[str] = network.ids.to_pylist()
        self.users = {name: user for user, name in enumerate(rows.ids[: rows.users].to_pylist())}
        self.is_item = np.zeros(len(self.names), bool)
        self.is_item[rows.users : len(rows.ids)] = log.pairs.is_node[rows.users :]
        self._items = {self.names[item]: item for item in np.flatnonzero(self.is_item).tolist()}
        self.seed_starts = self._starts(rows.places("user", seeds["query"]))
        self.seed_nodes = np.asarray(pc.index_in(seeds["node"], network.ids), np.int64)
        self.seed_features = {name: _array(seeds[name]) for name in seeds.column_names[3:]}
        self.dislike_starts, self.disliked = self._starts(log.dislikes.source), log.dislikes.target
        self._requests = RequestSeeds(log.pairs)
        self.ranker = Ranker(estimator_of(model), tables)

    def request(self, name: str | None, basket: list[str]) -> Request:
        user = self.users.get(name or "", -1)
        disliked = self.disliked[_rows_of(self.dislike_starts, user)].astype(np.int64)
        items = self._known(basket)
        if len(disliked):
            items = items[~np.isin(items, disliked)]
        if len(items):
            nodes, features = self._requests.seeds(user, items)
            return Request(nodes, {k: _array(cells) for k, cells in features.items()}, disliked)
        rows = _rows_of(self.seed_starts, user)
        features = {name: cells[rows] for name, cells in self.seed_features.items()}
        return Request(self.seed_nodes[rows], features, disliked)

    def top(
        self, request: Request, k: int, allowed: list[str] | None, excluded: list[str]
    ) -> list[tuple[str, float]]:
        excluded = [*excluded, *self.names_of(request.disliked)]
        if not len(request.nodes) and not self.ranks_without_seeds:
            return self.best_of(self.popularity, self.open_items(allowed, excluded), k)
        return self.ranker.top(self.seeds_of(request), k, allow=allowed, exclude=excluded)

    @property
    def ranks_without_seeds(self) -> bool:
        return bool(self.model.floor and any(self.model.weights.get("stay", {}).values()))

    def seeds_of(self, request: Request) -> dict[str, Any]:
        """As a Ranker takes them."""
        candidate = np.zeros(len(request.nodes), bool)
        return {"node": self.names_of(request.nodes), "candidate": candidate, **request.features}

    def names_of(self, nodes: Ints) -> list[str]:
        return [self.names[node] for node in nodes.tolist()]

    def item_number(self, name: str | None) -> int:
        if name not in self._items:
            raise InputError(f"There is no item {quote(name)}.")
        return self._items[name]

    def item_id(self, name: str) -> Any:
        return _as_it_came(name, self._rows.id_types[1])

    def user_id(self, name: str) -> Any:
        return _as_it_came(name, self._rows.id_types[0])

    def open_items(self, allowed: list[str] | None, excluded: list[str]) -> Flags:
        is_open = self.is_item.copy() if allowed is None else np.zeros_like(self.is_item)
        for names, value in (allowed or (), True), (excluded, False):
            is_open[[self._items[name] for name in names if name in self._items]] = value
        return is_open

    def best_of(self, scores: Floats, is_open: Flags, k: int) -> list[tuple[str, float]]:
        """Ties go to the id that is last as text, as in every ranking."""
        items = np.flatnonzero(is_open)
        if k < len(items):
            items = items[scores[items] >= np.partition(scores[items], -k)[-k]]
        best = items[np.argsort(scores[items], kind="stable")[::-1][:k]]
        return list(zip(self.names_of(best), scores[best].tolist(), strict=True))

    @cached_property
    def popularity(self) -> Floats:
        """Each item's share of the rows, of which the latest count most."""
        ages = self._log.pairs.ages
        weights = None if ages is None else np.exp(-ages / LATELY)
        counts = np.bincount(self._rows.target, weights, len(self.names))
        return counts / counts.sum()

    @cached_property
    def similarity(self) -> Similarity:
        return Similarity(self._log.pairs, self._log.categories)

    def _known(self, basket: list[str]) -> Ints:
        if unknown := [name for name in basket if name not in self._items]:
            with python_api():
                dropped = counted(len(unknown), "unknown item")
                warn(f"Dropped {dropped} from the basket, such as {quote(unknown[0])}.")
        return np.array([self._items[name] for name in basket if name in self._items], np.int64)

    def _starts(self, users: np.ndarray) -> Ints:
        """Of each user's rows, which are sorted."""
        return starts_of(np.bincount(users, minlength=self._rows.users))


def _rows_of(starts: Ints, user: int) -> slice:
    return slice(starts[user], starts[user + 1]) if user >= 0 else slice(0)


def _array(cells: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """With NaN for an empty cell."""
    return np.asarray(cells.cast(pa.float32()) if pa.types.is_null(cells.type) else cells)


def _as_it_came(name: str, kind: IdType) -> Any:
    """An id that was added as text, and has no other form, stays text."""
    if kind == "integer" and _INTEGER.fullmatch(name):
        return int(name)
    return UUID(name) if kind == "uuid" and _UUID.fullmatch(name) else name


def _require_features(model: Model, tables: list[pa.Table]) -> None:
    given = {name.casefold() for table in tables for name in table.column_names}
    for side in "node", "edge":
        indicators = model.indicators(side)
        used = {indicators.get(name, (name,))[0] for name in model.features(side)}
        if lacking := sorted(name for name in used if name.casefold() not in given):
            raise InputError(
                f"The model uses features that these tables do not give: {lacking}. Give the "
                "columns, `items` and `users` that it was trained with."
            )
