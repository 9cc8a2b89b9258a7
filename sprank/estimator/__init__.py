"""The Python API, in scikit-learn's manner."""

import os
import sys
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, fields, replace
from functools import partial, wraps
from inspect import signature
from numbers import Integral
from typing import Any, Self, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.commands.explain import explain
from sprank.datasets.dataset import Placement, open_dataset, reads_labels, selections_for
from sprank.datasets.request import KINDS
from sprank.engines import scores as ranking
from sprank.errors import InputError, NotFittedError
from sprank.estimator.data import Data, Queries, Table, source_of
from sprank.estimator.fitting import Fit, mean_metric
from sprank.estimator.ids import IdType, as_text, restorer
from sprank.evaluation.importance import importances
from sprank.evaluation.metrics import HEADLINE
from sprank.messages import callers, python_api, warn
from sprank.model import Model
from sprank.model.blocks import BLOCKS
from sprank.model.space import Space
from sprank.options import (
    SETTINGS,
    DataOptions,
    FeatureOptions,
    ModelOptions,
    OptimizerOptions,
    Unjudged,
    documents,
)
from sprank.run_folder.folder import load_model
from sprank.storage import PathLike
from sprank.tables.source import Source
from sprank.training import splits
from sprank.training.session import Progress
from sprank.training.settings import Settings

Estimator = TypeVar("Estimator", bound=type[Any])


@dataclass(frozen=True)
class Step(Progress):
    """What a callback sees."""

    model: "SupervisedPageRank"
    """Fitted, with the weights that stopping now would keep."""


def _records_keywords(cls: Estimator) -> Estimator:
    """Keep the keywords' names in `_given`, to tell a default that was given from one left out."""
    plain_init = cls.__init__

    @wraps(plain_init)
    def init(self: Any, **parameters: Any) -> None:
        plain_init(self, **parameters)
        self._given = frozenset(parameters)

    cls.__init__ = init
    return cls


@documents(ModelOptions, OptimizerOptions, FeatureOptions, DataOptions)
@_records_keywords
@dataclass(kw_only=True, eq=False, repr=False)
class SupervisedPageRank(DataOptions, FeatureOptions, ModelOptions, OptimizerOptions):
    """Ranks each query's nodes by a random walk whose weights are learned from graded labels.

    Every method takes a data folder, or a mapping of the tables by name, or the tables one by one
    as keywords, or `Queries`. For calls that give only a frame with some of the nodes or seeds,
    the parameter `tables` is the whole data set. The others are the flags of `sprank train`.
    """

    init: "PathLike | SupervisedPageRank | None" = None
    tables: Data = None

    _given = frozenset[str]()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in self.__dataclass_fields__:
            self._given |= {name}

    @python_api()
    def fit(
        self,
        data: Data = None,
        y: None = None,
        *,
        validation: "Data | Iterable[Any]" = None,
        progress: bool = False,
        callback: Callable[[Step], object] | None = None,
        run: PathLike | None = None,
        resume: bool = False,
        overwrite: bool = False,
        **tables: Table,
    ) -> Self:
        """Learn from the queries given. Sets `weights_`, `history_` and `validation_score_`.

        `validation` is ids of queries, or data. `callback` sees each step, and stops the fit by
        returning True. `run` is a folder for checkpoints, as that of `sprank train`.
        """
        _refuse_target(y)
        if run is None and (resume or overwrite):
            raise InputError("`resume` and `overwrite` need a folder: give `run`.")
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, not {callback!r}.")
        should_stop = None if callback is None else partial(self._should_stop, callback)
        source = self._source(data, tables, self.fit)
        fit = Fit(source, *self._given_settings(), self._placement(), progress, should_stop)
        if isinstance(validation, str | os.PathLike | Mapping | Queries):
            fit = fit.validated_on(self._source(validation, {}, self.score))
        elif validation is not None:
            complaint = "`validation` takes a data set, or the ids of at least one query."
            fit = fit.validated_by(as_text(validation, complaint))
        self._model, self.history_, self.validation_score_ = fit.result(run, resume, overwrite)
        return self

    @python_api()
    def predict(
        self, data: Data = None, *, top: int | None = None, ids: IdType = "text", **tables: Table
    ) -> pa.Table:
        """The query, node, score and rank of every node, or of each query's best `top`.

        Labels are not needed. With `ids="original"` the ids have the types of the given tables,
        and with `ids={"query": column, "node": column}` those of the caller's own columns.
        """
        if ("sklearn", "_fit_and_predict") in callers("sklearn"):  # which checks no length
            raise InputError(
                "cross_val_predict takes one prediction for each row of X, in order, but predict "
                "gives a ranking. Use the estimator's out_of_fold(data, folds=5)."
            )
        top = None if top is None else _checked_top(top)
        source, tolerance = (
            self._source(data, tables, self.predict),
            self._scoring_settings().tolerance,
        )
        self._warn_of_labels(tables, source, "predict")
        restored = restorer(source, ids, selections_for([self._fitted()]))
        return restored(ranking.scores(source, self._fitted(), self._placement(), top, tolerance))

    @python_api()
    def score(
        self,
        data: Data = None,
        y: None = None,
        *,
        metric: str | None = None,
        k: int | None = None,
        unjudged: Unjudged | None = None,
        **tables: Table,
    ) -> float:
        """A metric's mean over the queries that have labels.

        `metric` and `unjudged` default to the estimator's own, and then to NDCG@10 and to what
        suits the data. `k` is the cut-off of a `metric` without one; alone, it means NDCG@k.
        """
        _refuse_target(y)
        if k is not None:
            metric = f"{metric or HEADLINE.kind}@{k}"
        settings, model = self._scoring_settings(metric=metric, unjudged=unjudged), self._fitted()
        source = self._source(data, tables, self.score)
        with open_dataset(source, self._placement(), selections_for([model])) as dataset:
            return mean_metric(dataset, model, dataset.labelled, settings)

    @python_api()
    def feature_importances(
        self,
        data: Data = None,
        *,
        metric: str | None = None,
        unjudged: Unjudged | None = None,
        **tables: Table,
    ) -> dict[str, float]:
        """By feature, how much `score` falls when that feature is neutralised."""
        settings, model = self._scoring_settings(metric=metric, unjudged=unjudged), self._fitted()
        rules = replace(settings.rules(), metrics=(settings.headline,))
        source = self._source(data, tables, self.feature_importances)
        with open_dataset(source, self._placement(), selections_for([model])) as dataset:
            dataset.require(model)
            return importances(dataset, model, dataset.labelled, rules)

    @python_api()
    def explain(
        self, data: Data = None, *, query: Any, node: Any, top: int = 3, **tables: Table
    ) -> dict[str, Any]:
        """Why a node has its score for a query: what `sprank explain --json` prints."""
        complaint = "`query` and `node` each take one id, as text or a whole number."
        (query,), (node,) = as_text([query], complaint), as_text([node], complaint)
        source, top = self._source(data, tables, self.explain), _checked_top(top)
        self._warn_of_labels(tables, source, "explain")
        return explain(source, self._fitted(), query, node, top, self._placement())

    @python_api()
    def out_of_fold(
        self, data: Data = None, *, folds: int = 5, ids: IdType = "text", **tables: Table
    ) -> pa.Table:
        """Like `predict`, but each query is scored by a model trained without its fold.

        Such scores can be a feature of another ranker without leaking labels. The estimator
        itself stays as it is.
        """
        source = self._source(data, tables, self.out_of_fold)
        fit, pieces = Fit(source, *self._given_settings(), self._placement()), []
        restored, settings = restorer(source, ids, fit.settings.selections()), fit.recipe.settings
        with open_dataset(source, fit.placement, settings.selections()) as dataset:
            for fold in splits.folds(len(dataset.queries), folds):
                model, queries = fit.train(dataset, ~fold)[0], dataset.catalog.queries.filter(fold)
                scored = ranking.ranked(dataset, Space(model, tolerance=settings.tolerance))
                pieces += [piece.filter(pc.is_in(piece["query"], queries)) for piece in scored]
        return restored(pa.concat_tables(pieces).sort_by("query"))

    @property
    def weights_(self) -> dict[str, dict[str, float]]:
        """By block and feature. They apply to the scaled features."""
        return {block: dict(weights) for block, weights in self._fitted().weights.items()}

    @property
    def kind_weights_(self) -> dict[str, dict[str, dict[str, float]]]:
        """By kind of query, the weights that add to `weights_`."""
        kinds = self._fitted().kinds.items()
        return {kind: {b: dict(w) for b, w in own.weights.items()} for kind, own in kinds}

    @python_api()
    def save(self, path: PathLike) -> None:
        """Write the model file, which the command line reads too."""
        self._fitted().save(path)

    @classmethod
    @python_api()
    def load(cls, path: PathLike) -> Self:
        """Read a model file, a run folder, or the word `pagerank`."""
        model = load_model(path)
        estimator = cls(link=model.link, restart_prob=model.restart_prob)
        estimator.hops = len(model.hops) - 1 if model.hops else None
        estimator.floor = model.floor > 0
        for block in model.weights:
            if switch := BLOCKS[block].setting:
                setattr(estimator, switch, True)
        estimator._model, estimator._given = model, frozenset()
        return estimator

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {parameter.name: getattr(self, parameter.name) for parameter in fields(self)}

    def set_params(self, **parameters: Any) -> Self:
        if unknown := parameters.keys() - self.get_params().keys():
            raise InputError(f"There is no parameter {min(unknown)!r}.")
        for name, value in parameters.items():
            setattr(self, name, value)
        return self

    def __repr__(self) -> str:
        values = ((p.name, getattr(self, p.name), p.default) for p in fields(self))
        changed = (
            f"{name}={'...' if name == 'tables' else repr(value)}"
            for name, value, default in values
            if repr(value) != repr(default)
        )
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_clone__(self) -> Self:
        """scikit-learn's own way would unfit `init`, and copy the tables."""
        parameters: dict[str, Any] = deepcopy(self.get_params() | {"tables": None})
        clone = type(self)(**parameters).set_params(tables=self.tables)
        clone._given = self._given
        return clone

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Any:
        from sprank.estimator import scikit_learn

        return scikit_learn.tags()

    def get_metadata_routing(self) -> Any:
        """For scikit-learn, when its metadata routing is on."""
        from sprank.estimator import scikit_learn

        return scikit_learn.metadata_request(self)

    def _fitted(self) -> Model:
        if not hasattr(self, "_model"):
            raise _not_fitted("This estimator is not fitted yet. Call fit or load first.")
        return self._model

    def _warn_of_labels(self, tables: Mapping[str, Table], source: Source, call: str) -> None:
        if tables.get("labels") is not None and not reads_labels(source, self._fitted()):
            warn(f"`labels` has no effect: {call} reads none. `score` measures a model by them.")

    def _should_stop(self, callback: Callable[[Step], object], now: Progress, model: Model) -> bool:
        so_far = replace(self, workers=0, address=None)  # the fit may hold every worker
        so_far._model = model
        answer = callback(Step(**vars(now), model=so_far))
        return answer is True or answer is np.True_

    def _given_settings(self) -> tuple[dict[str, Any], list[str]]:
        """The settings that differ from their defaults, and the names of the others given."""
        values = {k: v for k, v in self.get_params().items() if k in SETTINGS}
        if isinstance(self.init, SupervisedPageRank):
            if not self.init.__sklearn_is_fitted__():
                raise _not_fitted(
                    "`init` is not fitted. Fit it first. In a grid of parameters, which "
                    "scikit-learn unfits, give the path of its saved model."
                )
            values["init"] = self.init._fitted()
        elif isinstance(self.init, str | os.PathLike):
            values["init"] = load_model(self.init)
        changed = Settings.of(values).changes_from(Settings())
        is_copy = self._given >= self.get_params().keys()  # then nobody chose the defaults
        at_default = set() if is_copy else (values.keys() & self._given) - changed.keys()
        defaults = sorted(name for name in at_default if values[name] is not None)
        return {name: values[name] for name in changed}, defaults

    def _scoring_settings(self, **given: Any) -> Settings:
        """The parameters that apply to a fitted model, unless a call gives its own."""
        own = {name: getattr(self, name) for name in ("metric", "unjudged", "tolerance")}
        given = {name: value for name, value in given.items() if value is not None}
        return Settings.of(own | given)

    def _placement(self) -> Placement:
        """An address alone asks for that cluster's workers."""
        workers = None if self.address and not self.workers else self.workers
        return Placement(workers, self.address, self.threads)

    def _source(self, data: Data, tables: Mapping[str, Table], call: Callable[..., Any]) -> Source:
        """`tables` holds every keyword that the call does not name."""
        for name in sorted(tables.keys() - set(KINDS)):
            known = ", ".join(n for n in signature(call).parameters if n not in ("y", "tables"))
            remedy = (
                "It is a parameter of the estimator: give it to SupervisedPageRank() or set_params"
                if name in self.get_params()
                else f"{call.__name__} takes {known}, and tables named {', '.join(KINDS)}"
            )
            raise InputError(f"Unknown keyword {name!r}. {remedy}.")
        options = Source().overruled(self.columns, self.formats, self.decimal)
        learns = call in (self.fit, self.out_of_fold)
        return replace(source_of(data, tables, options, self.tables), reused=not learns)


def _not_fitted(message: str) -> NotFittedError:
    """Whoever catches scikit-learn's error has imported it. Nobody else should wait for that."""
    if sys.modules.get("sklearn"):
        from sprank.estimator import scikit_learn

        return scikit_learn.NotFittedError(message)
    return NotFittedError(message)


def _checked_top(top: Any) -> int:
    if not isinstance(top, Integral) or top < 1:
        raise InputError(f"top must be a whole number from 1, not {top!r}.")
    return int(top)


def _refuse_target(y: Any) -> None:
    if y is not None:
        raise InputError("Leave out y: the labels are a table of the data, named `labels`.")


def estimator_of(model: Model) -> SupervisedPageRank:
    """A fitted one, which is how a `Ranker` and `init` take a model in memory."""
    estimator = SupervisedPageRank()
    estimator._model = model
    return estimator
