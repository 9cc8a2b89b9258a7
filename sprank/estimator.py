"""The Python API, in scikit-learn's manner."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags
from sprank.errors import InputError
from sprank.graphs.catalog import KINDS
from sprank.graphs.dataset import Dataset, Placement, open_dataset, selections_for
from sprank.model import Model
from sprank.ranking import scores as ranking
from sprank.ranking.comparison import Rules, measure, require_labels
from sprank.ranking.metrics import METRICS
from sprank.ranking.space import Space
from sprank.storage import PathLike
from sprank.tables.source import Origin, Source
from sprank.training import splits
from sprank.training.folder import load_model
from sprank.training.recipe import Recipe
from sprank.training.session import Session
from sprank.training.settings import Settings

Table: TypeAlias = Any
"""A path or URI, an Arrow table, or a pandas or Polars frame."""
Data: TypeAlias = PathLike | Mapping[str, Table] | None
"""A data folder, or the tables by name: `nodes`, `edges` and `labels`."""


@dataclass(kw_only=True, eq=False, repr=False)
class SupervisedPageRank:
    """Ranks each query's nodes by a random walk whose weights are learned from graded labels.

    The parameters are the flags of `sprank train`. Every method takes a data folder, or a mapping
    of the tables by name, or the tables one by one as keywords.
    """

    preset: Literal["quality"] | None = None
    method: Literal["gf2", "gf1", "fast", "lbfgs"] = "gf2"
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
    restart_prob: float = 0.15
    learn_restart_prob: bool = False
    learn_power: bool = False
    scale: Literal["auto", "none"] = "auto"
    transforms: Sequence[Literal["log", "query", "rank"]] = ()
    init: "PathLike | SupervisedPageRank | None" = None
    solver: Literal["auto", "series"] = "auto"

    loss: Literal["hinge", "pairwise", "listwise"] = "hinge"
    margin: float | str = 0.01
    l2: float = 0.0
    query_weights: Literal["equal", "balanced"] | Mapping[str, float] = "equal"

    features: Sequence[str] | None = None
    exclude: Sequence[str] = ()
    fill: Literal["mean"] | float | None = None
    columns: Mapping[str, str] | None = None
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

    def predict(self, data: Data = None, **tables: Table) -> pa.Table:
        """The query, node, score and rank of every node. Labels are not needed."""
        return ranking.scores(self._source(data, tables), self._fitted(), self._placement())

    def score(
        self,
        data: Data = None,
        *,
        k: Literal[3, 5, 10] = 10,
        unjudged: Literal["skip", "zero"] = "skip",
        **tables: Table,
    ) -> float:
        """The mean NDCG@k of the queries that have labels."""
        if f"ndcg@{k}" not in METRICS or unjudged not in ("skip", "zero"):
            raise InputError("k must be 3, 5 or 10, and unjudged 'skip' or 'zero'.")
        model = self._fitted()
        with self._open(data, tables, selections_for([model])) as dataset:
            dataset.require(model)
            require_labels(dataset.labelled)
            table = measure(dataset, model, dataset.labelled, Rules(unjudged=unjudged))
        return float(table[:, METRICS.index(f"ndcg@{k}")].mean())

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
                scored = ranking.ranked(dataset, Space(model))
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
            link=model.link, restart_prob=model.restart_prob, stay="stay" in model.weights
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
        if tables.keys() - set(KINDS) or not isinstance(data, str | os.PathLike | None):
            raise InputError("Give a data folder, or tables named nodes, edges and labels.")
        origins = {
            name: _origin(name, table) for name, table in tables.items() if table is not None
        }
        return Source(data, **origins, columns=self.columns or {}, decimal=self.decimal)


class NotFittedError(InputError, AttributeError):
    """An AttributeError too, so that `hasattr(estimator, "weights_")` works."""


def _fit(dataset: Dataset, recipe: Recipe, training: Flags) -> tuple[Model, Session]:
    session = recipe.session()
    session.warn = partial(warnings.warn, category=RuntimeWarning, stacklevel=4)
    return recipe.fit(dataset, training, session)[0], session


def _origin(name: str, table: Table) -> Origin:
    if isinstance(table, str | os.PathLike | pa.Table):
        return table
    try:
        return pa.table(table)
    except (TypeError, ValueError, pa.ArrowException) as error:
        raise InputError(f"Cannot read the {name}, a {type(table).__name__}: {error}") from None
