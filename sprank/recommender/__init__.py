"""The public `Recommender`."""

import logging
import os
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import pyarrow as pa

from sprank import threads as threading_pool
from sprank.errors import InputError
from sprank.estimator import SupervisedPageRank
from sprank.kernels.forks import between_forks
from sprank.messages import python_api, warn
from sprank.model import Model
from sprank.recommender import saving
from sprank.recommender.batches import top_of_users
from sprank.recommender.explanation import explain
from sprank.recommender.index import Index
from sprank.recommender.training import trained
from sprank.run_folder.folder import load_model
from sprank.serving.requests import allowed_ids, count_of, ids_of
from sprank.shapes.arguments import python_arguments, rows_origin
from sprank.shapes.networks import Log
from sprank.shapes.options import BuildOptions, DateOrder, HideBy, TimeUnit, warning_of_unused
from sprank.storage import PathLike

log = logging.getLogger("sprank")


class Recommender:
    """Recommends items from rows of `user` and `item`. Any number of threads may share it.

    `rows` is a pandas or Polars frame, an Arrow table, a path, or a sparse matrix of users by
    items. `items` and `users` are tables of an id and attributes. `model` is a run folder, a model
    file, the word `pagerank` or a fitted estimator; without it, call `fit`. The other parameters
    are the flags of `sprank build`, and also apply to the rows that are added later.
    """

    @python_api()
    @between_forks()
    def __init__(
        self,
        rows: Any,
        *,
        items: Any = None,
        users: Any = None,
        model: "PathLike | SupervisedPageRank | None" = None,
        where: Sequence[str] = (),
        dislike: Sequence[str] = (),
        columns: Mapping[str, str] | None = None,
        formats: Mapping[str, str] | None = None,
        exclude: Sequence[str] = (),
        categorical: Sequence[str] = (),
        decimal: Literal[".", ","] | None = None,
        time_unit: TimeUnit | None = None,
        date_order: DateOrder | None = None,
        timezone: str | None = None,
    ) -> None:
        given = {k: v for k, v in locals().items() if k not in ("self", "rows", "model")}
        own, given = None if model is None else _model_of(model), python_arguments(given)
        options = BuildOptions.of("interactions", given)
        with warning_of_unused(given), threading_pool.using(None):
            known = Log.read([rows_origin("interactions", rows)], options)
        self._start(known, replace(options, items=None, users=None), own)

    def __getstate__(self) -> saving.State:
        return self._state

    @between_forks()
    def __setstate__(self, state: saving.State) -> None:
        self._start(*state)

    def _start(self, known: Log, options: BuildOptions, model: Model | None) -> None:
        self._locks = dict[int, threading.Lock]()
        self._serve(saving.State(known, options, model))

    def _serve(self, state: saving.State) -> None:
        """Nothing changes unless all went well."""
        self._index = None if state.model is None else Index(state.log, state.model)
        self._state = state

    @python_api()
    def fit(
        self,
        *,
        hide_by: HideBy | None = None,
        hide: float = 0.2,
        draws: int | None = None,
        progress: bool = False,
        **parameters: Any,
    ) -> Self:
        """Learn a model from the rows, by hiding some of them as `sprank build` does.

        `parameters` are those of `SupervisedPageRank`. The defaults are the quality preset, unless
        they choose the model, the loss or the method; NDCG@20; and a floor.
        """
        split = {"hide_by": hide_by, "hide": hide, "draws": draws}
        model = trained(self._state.log, split, parameters, progress)
        with between_forks(), self._writing:
            self._serve(self._state._replace(model=model))
        return self

    @property
    def weights_(self) -> dict[str, dict[str, float]]:
        """By block and feature. They apply to the scaled features."""
        return {block: dict(own) for block, own in self._current().model.weights.items()}

    def recommend(
        self,
        user: Any = None,
        k: int = 10,
        *,
        items: Iterable[Any] | None = None,
        allow: Iterable[Any] | None = None,
        exclude: Iterable[Any] = (),
    ) -> list[tuple[Any, float]]:
        """The best `k` items as (id, score), best first, but none that the request already has.

        `items` is a basket, oldest first; with `user`, what that user has just added. An unknown
        user has no history. With `allow`, only those ids are ranked.
        """
        index, k = self._current(), count_of(k, "k")
        request = index.request(_one(user, "user"), _basket(items))
        best = index.top(request, k, allowed_ids(allow), ids_of(exclude, "exclude"))
        return [(index.item_id(item), score) for item, score in best]

    @python_api()
    @between_forks()
    def recommend_all(
        self,
        users: Iterable[Any] | None = None,
        k: int = 10,
        *,
        allow: Iterable[Any] | None = None,
        exclude: Iterable[Any] = (),
        threads: int | None = None,
    ) -> pa.Table:
        """`recommend` for these users or for all, on every core: user, item, score and rank."""
        index, k = self._current(), count_of(k, "k")
        names = None if users is None else list(dict.fromkeys(ids_of(users, "users")))
        with threading_pool.using(threads):
            return top_of_users(index, names, k, allowed_ids(allow), ids_of(exclude, "exclude"))

    def similar(
        self,
        item: Any,
        k: int = 10,
        *,
        allow: Iterable[Any] | None = None,
        exclude: Iterable[Any] = (),
    ) -> list[tuple[Any, float]]:
        """The `k` items that share the most users and categories with it, for their size."""
        index, k = self._current(), count_of(k, "k")
        is_open = index.open_items(allowed_ids(allow), ids_of(exclude, "exclude"))
        similarities = index.similarity.to(index.item_number(_one(item, "item")))
        best = index.best_of(similarities, is_open & (similarities > 0), k)
        return [(index.item_id(item), score) for item, score in best]

    @python_api()
    @between_forks()
    def explain(
        self, item: Any, *, user: Any = None, items: Iterable[Any] | None = None, top: int = 3
    ) -> dict[str, Any]:
        """Why an item has its `score` and `rank` for a request.

        `because` has the request's `top` items as (id, share), by their share of what led to it.
        `categories` is the same for a user without items, and `floor` is the share that owes
        nothing to the request.
        """
        index, top = self._current(), count_of(top, "top")
        request = index.request(_one(user, "user"), _basket(items))
        return explain(index, request, index.item_number(_one(item, "item")), top)

    @python_api()
    @between_forks()
    def add(self, rows: Any = None, *, items: Any = None, users: Any = None) -> None:
        """Take in more rows, items or users, all or none. The model stays as it is.

        The tables need the columns of the first. An item's or user's row replaces its earlier one.
        """
        origins = [] if rows is None else [rows_origin("interactions", rows)]
        tables = python_arguments({"items": items, "users": users})
        with self._writing, threading_pool.using(None):
            known, options, _ = self._state
            known = known.extended(origins, replace(options, **tables))
            self._serve(self._state._replace(log=known))

    @python_api()
    def save(self, path: PathLike) -> None:
        """Write the model, the options and all rows to a folder or a URI.

        It replaces a Recommender that was saved there, atomically, and refuses other files.
        """
        saving.save(self._state, path)

    @classmethod
    @python_api()
    @between_forks()
    def load(cls, path: PathLike) -> Self:
        """The Recommender that `save` wrote, which gives the same answers."""
        recommender = cls.__new__(cls)
        recommender._start(*saving.load(path))
        return recommender

    @property
    def _writing(self) -> threading.Lock:
        """Each process has its own."""
        return self._locks.setdefault(os.getpid(), threading.Lock())

    def _current(self) -> Index:
        if self._index is None:
            with python_api(), between_forks(), self._writing:
                if self._index is None:
                    warn("This Recommender has no model, so it uses PageRank. Call fit first.")
                    self._index = Index(self._state.log, Model())
        return self._index


def _model_of(model: Any) -> Model:
    if isinstance(model, str | os.PathLike):
        return load_model(model)
    if isinstance(model, SupervisedPageRank):
        return model._fitted()
    raise InputError(
        f"The model must be a path or a fitted estimator, not a {type(model).__name__}."
    )


def _one(id: Any, what: str) -> str | None:
    if isinstance(id, Iterable) and not isinstance(id, str | bytes):
        remedy = " For several, call recommend_all." if what == "user" else ""
        raise InputError(f"{what} must be one id, not a {type(id).__name__}.{remedy}")
    return None if id is None else ids_of([id], what)[0]


def _basket(items: Any) -> list[str]:
    return [] if items is None else ids_of(items, "items")
