"""The Python API, in scikit-learn's manner."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields, replace
from functools import partial
from numbers import Integral
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags
from sprank.errors import InputError
from sprank.graphs.dataset import Dataset, Placement, open_dataset, selections_for
from sprank.model import Model
from sprank.ranking import scores as ranking
from sprank.ranking.comparison import measure, require_labels
from sprank.ranking.metrics import HEADLINE
from sprank.ranking.space import Space
from sprank.storage import PathLike
from sprank.tables.source import Source, as_origin
from sprank.training import splits
from sprank.training.folder import load_model
from sprank.training.recipe import Recipe
from sprank.training.session import Session
from sprank.training.settings import Settings

Table: TypeAlias = Any
"""A path or URI, an Arrow table, or a pandas or Polars frame."""
Data: TypeAlias = PathLike | Mapping[str, Table] | None
"""A data folder, or the tables by name: `nodes`, `edges`, `labels` and a network's `seeds`."""

_TABLES = {"nodes", "edges", "seeds", "labels"}


@dataclass(kw_only=True, eq=False, repr=False)
class SupervisedPageRank:
    """Ranks each query's nodes by a random walk whose weights are learned from graded labels.

    The parameters are the flags of `sprank train`. Every method takes a data folder, or a mapping
    of the tables by name, or the tables one by one as keywords.
    """

    preset: Literal["quality"] | None = None
    method: Literal["gf2", "gf1", "fast", "lbfgs", "adam"] = "gf2"
    steps: int | None = None
    seed: int = 0

    lipschitz: float | None = None
    radius: float | None = None
    accuracy: float | None = None
    smoothing: float | None = None
    step_size: float | None = None
    strong_convexity: float = 0.0
    regularize: bool = False
    failure_prob: float | None = None
    restarts: Literal["auto", "none", "lipschitz", "radius", "both"] = "auto"
    starts: int = 1
    directions: int = 1

    link: Literal["linear", "exp"] = "linear"
    stay: bool = False
    pass_: bool = False
    hops: int | None = None
    restart_prob: float = 0.15
    learn_restart_prob: bool = False
    learn_power: bool = False
    scale: Literal["auto", "none"] = "auto"
    transforms: Sequence[Literal["log", "query", "rank"]] = ()
    init: "PathLike | SupervisedPageRank | None" = None
    solver: Literal["auto", "series"] = "auto"
    tolerance: float | None = None

    loss: Literal["hinge", "pairwise", "listwise", "top"] = "hinge"
    margin: float | str = 0.01
    l2: float = 0.0
    unjudged: Literal["skip", "zero"] | None = None
    metric: str | None = None
    validation_queries: Sequence[str] | None = None
    batch: int | None = None
    query_weights: Literal["equal", "balanced"] | Mapping[str, float] = "equal"

    features: Sequence[str] | None = None
    exclude: Sequence[str] = ()
    categorical: Sequence[str] = ()
    fill: Literal["mean"] | float | None = None
    columns: Mapping[str, str] | None = None
    formats: Mapping[str, str] | None = None
    decimal: Literal[".", ","] | None = None
    workers: int | None = 0
    address: str | None = None

    def fit(self, data: Data = None, **tables: Table) -> Self:
        """Learn from every query given. Sets `weights_` and `history_`."""
        recipe = self._recipe()
        with self._open(data, tables, recipe.settings.selections()) as dataset:
            self._model, session = _fit(dataset, recipe, np.ones(len(dataset.queries), bool))
        self.history_: pa.Table = session.history()
        return self

    def predict(self, data: Data = None, *, top: int | None = None, **tables: Table) -> pa.Table:
        """The query, node, score and rank of every node, or of each query's best `top`.

        Labels are not needed.
        """
        if top is not None and (not isinstance(top, Integral) or top < 1):
            raise InputError(f"top must be a whole number from 1, not {top!r}.")
        top = None if top is None else int(top)
        source, tolerance = self._source(data, tables), self._measuring().tolerance
        return ranking.scores(source, self._fitted(), self._placement(), top, tolerance)

    def score(
        self,
        data: Data = None,
        *,
        metric: str | None = None,
        k: int | None = None,
        unjudged: Literal["skip", "zero"] | None = None,
        **tables: Table,
    ) -> float:
        """A metric's mean over the queries that have labels.

        `metric` and `unjudged` default to the estimator's own, and then to NDCG@10 and to what
        suits the data. `k` is the cut-off of a `metric` without one; alone, it means NDCG@k.
        """
        if k is not None:
            metric = f"{metric or HEADLINE.kind}@{k}"
        settings = self._measuring(metric=metric, unjudged=unjudged)
        rules = replace(settings.rules(), metrics=(settings.headline,))
        model = self._fitted()
        with self._open(data, tables, selections_for([model])) as dataset:
            dataset.require(model)
            require_labels(dataset.labelled)
            table = measure(dataset, model, dataset.labelled, rules)
        return float(table[:, 1].mean())

    def out_of_fold(self, data: Data = None, *, folds: int = 5, **tables: Table) -> pa.Table:
        """Like `predict`, but each query is scored by a model trained without its fold.

        Such scores can be a feature of another ranker without leaking labels. The estimator
        itself stays as it is.
        """
        recipe, pieces = self._recipe(), []
        with self._open(data, tables, recipe.settings.selections()) as dataset:
            for fold in splits.folds(len(dataset.queries), folds):
                model, queries = (
                    _fit(dataset, recipe, ~fold)[0],
                    dataset.catalog.queries.filter(fold),
                )
                scored = ranking.ranked(dataset, Space(model, tolerance=recipe.settings.tolerance))
                pieces += [piece.filter(pc.is_in(piece["query"], queries)) for piece in scored]
        return pa.concat_tables(pieces).sort_by("query")

    @property
    def weights_(self) -> dict[str, dict[str, float]]:
        """By block and feature. They apply to the scaled features."""
        return {block: dict(weights) for block, weights in self._fitted().weights.items()}

    def save(self, path: PathLike) -> None:
        """Write the model file, which the command line reads too."""
        self._fitted().save(path)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a model file, a run folder, or the word `pagerank`."""
        model = load_model(path)
        estimator = cls(
            link=model.link,
            restart_prob=model.restart_prob,
            stay="stay" in model.weights,
            pass_="pass" in model.weights,
            hops=len(model.hops) - 1 if model.hops else None,
        )
        estimator._model = model
        return estimator

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {parameter.name: getattr(self, parameter.name) for parameter in fields(self)}

    def set_params(self, **parameters: Any) -> Self:
        if unknown := parameters.keys() - self.get_params().keys():
            raise InputError(f"There is no parameter {min(unknown)!r}.")
        vars(self).update(parameters)
        return self

    def __repr__(self) -> str:
        values = ((p.name, getattr(self, p.name), p.default) for p in fields(self))
        changed = (f"{name}={now!r}" for name, now, usual in values if repr(now) != repr(usual))
        return f"{type(self).__name__}({', '.join(changed)})"

    def _fitted(self) -> Model:
        if not hasattr(self, "_model"):
            raise NotFittedError("This estimator is not fitted yet. Call fit or load first.")
        return self._model

    def _recipe(self) -> Recipe:
        """A parameter at its default cannot be told from one that was left out."""
        values = {k: v for k, v in self.get_params().items() if k in Settings.model_fields}
        if isinstance(self.init, SupervisedPageRank):
            values["init"] = self.init._fitted()
        elif isinstance(self.init, str | os.PathLike):
            values["init"] = load_model(self.init)
        changed = Settings.checked(values, "Bad parameters").changes_from(Settings())
        return Recipe.of({name: values[name] for name in changed}, "Bad parameters")

    def _measuring(self, **given: Any) -> Settings:
        """The parameters that apply to a fitted model, unless a call gives its own."""
        own = {name: getattr(self, name) for name in ("metric", "unjudged", "tolerance")}
        given = {name: value for name, value in given.items() if value is not None}
        return Settings.checked(own | given, "Bad parameters")

    def _placement(self) -> Placement:
        """An address alone asks for that cluster's workers."""
        return Placement(None if self.address and not self.workers else self.workers, self.address)

    def _open(
        self, data: Data, tables: Mapping[str, Table], selections: Any
    ) -> AbstractContextManager[Dataset]:
        return open_dataset(self._source(data, tables), self._placement(), selections)

    def _source(self, data: Data, tables: Mapping[str, Table]) -> Source:
        if isinstance(data, Mapping):
            return self._source(None, {**data, **tables})
        if tables.keys() - _TABLES or not isinstance(data, str | os.PathLike | None):
            raise InputError("Give a data folder, or tables named nodes, edges, seeds and labels.")
        origins: dict[str, Any] = {
            name: as_origin(name, table) for name, table in tables.items() if table is not None
        }
        columns, formats = self.columns or {}, self.formats or {}
        return Source(data, **origins, columns=columns, decimal=self.decimal, formats=formats)


class NotFittedError(InputError, AttributeError):
    """An AttributeError too, so that `hasattr(estimator, "weights_")` works."""


def _fit(dataset: Dataset, recipe: Recipe, training: Flags) -> tuple[Model, Session]:
    session = recipe.session()
    session.warn = partial(warnings.warn, category=RuntimeWarning, stacklevel=4)
    return recipe.fit(dataset, training, session)[0], session
