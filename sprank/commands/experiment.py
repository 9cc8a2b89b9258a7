"""The paper's experiment, on any data, with the rankers that one would otherwise pick."""

import io
import json
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np
import pyarrow as pa

from sprank import threads
from sprank.arrays import Flags, Floats, Ints
from sprank.datasets.dataset import Dataset
from sprank.errors import InputError
from sprank.evaluation.comparison import (
    Comparison,
    Measured,
    Rules,
    comparison_of,
    measure_with_top,
    require_labels,
)
from sprank.evaluation.recommenders import Shop
from sprank.evaluation.rivals import Pool, best_feature, measure_feature
from sprank.model import Model
from sprank.optim.methods import METHODS
from sprank.optim.methods.lbfgs import Lbfgs
from sprank.storage import Location
from sprank.storage.delimited import delimited
from sprank.training import splits
from sprank.training.preset import Preset
from sprank.training.recipe import Recipe
from sprank.training.session import Progress, Session
from sprank.training.settings import Settings
from sprank.training.stage import Stage
from sprank.training.tuning import Tuning

log = logging.getLogger("sprank")

_LIGHTGBM = "lightgbm", "lightgbm+pagerank", "lightgbm+sprank"
SHOP_RANKERS = "popular", "rp3beta"
"""Only for interactions, where they are among the default ones."""
RANKERS = "pagerank", *METHODS, "preset", "feature", *_LIGHTGBM, *SHOP_RANKERS
DEFAULT_RANKERS = tuple(name for name in RANKERS if name not in ("adam", *SHOP_RANKERS))

LAMBDAMART = {
    "objective": "lambdarank",
    "num_iterations": 200,
    "learning_rate": 0.05,
    "num_leaves": 15,
    "min_data_in_leaf": 50,
    "num_threads": 1,
    "verbose": -1,
}

RESULTS_FILE = "results.json"


@dataclass(frozen=True)
class Trial:
    """One ranker on one split."""

    measured: Measured
    """On all queries of the data set."""
    seconds: float
    history: pa.Table | None = None
    model: Model = field(default_factory=Model)


@dataclass(frozen=True)
class Results:
    comparison: Comparison
    """Each query as measured by the model that did not train on it."""
    trials: dict[str, list[Trial]]
    tests: list[Flags]
    coverage: dict[str, Any] | None

    def costs(self, name: str) -> dict[str, float | None]:
        """Means over the splits."""
        trials = self.trials[name]
        losses = np.mean(
            [t.measured.table[~test, 0].mean() for t, test in zip(trials, self.tests, strict=True)]
        )
        calls = [t.history["oracle_calls"][-1].as_py() for t in trials if t.history is not None]
        return {
            "training_loss": None if np.isnan(losses) else float(losses),
            "oracle_calls": float(np.mean(calls)) if calls else None,
            "seconds": float(np.mean([trial.seconds for trial in trials])),
        }


def choose_rankers(names: Sequence[str] | None) -> list[str]:
    """PageRank comes first, as the baseline of the tests."""
    usable = [name for name in RANKERS if name not in _LIGHTGBM or find_spec("lightgbm")]
    if unusable := [name for name in names or () if name not in usable]:
        remedy = (
            "Install lightgbm" if unusable[0] in RANKERS else f"Choose from {', '.join(usable)}"
        )
        raise InputError(f"There is no ranker {unusable[0]!r}. {remedy}.")
    wanted = DEFAULT_RANKERS if names is None else ("pagerank", *names)
    return [name for name in usable if name in wanted]


def run_experiment(
    dataset: Dataset,
    settings: Settings,
    rules: Rules,
    rankers: Sequence[str],
    folds: int | None,
    show: Callable[[Progress], None],
) -> Results:
    settings, rules = settings.but(unjudged=dataset.unjudged(settings.unjudged)), rules.on(dataset)
    tests = (
        [splits.held_out(dataset, settings)]
        if folds is None
        else splits.folds(len(dataset.queries), folds)
    )
    tested = np.logical_or.reduce(tests)
    if not tested.any():
        raise InputError("No query is held out. Raise --test-share, or give --folds.")
    require_labels(dataset.labelled[tested])
    if shop := Shop.of(dataset, rules, settings.headline):
        rules = shop.rules
    elif unusable := [name for name in rankers if name in SHOP_RANKERS]:
        raise InputError(
            f"The ranker {unusable[0]!r} needs a network from `sprank build --shape interactions`. "
            "Leave it out of --rankers."
        )
    trials: dict[str, list[Trial]] = {name: [] for name in rankers}
    for number, test in enumerate(tests, 1):
        split = _Fold(dataset, settings, rules, ~test, show, shop)
        for name in rankers:
            log.info(f"Split {number} of {len(tests)}: {name}")
            trials[name].append(split.trial(name))
    owner = np.argmax(tests, axis=0)[tested]
    found = {name: _stacked(own, owner, tested) for name, own in trials.items()}
    tables = {name: own.table for name, own in found.items()}
    coverage = shop.coverage(found, tested) if shop else None
    return Results(comparison_of(dataset, tables, tested, rules), trials, tests, coverage)


def _stacked(trials: Sequence[Trial], owner: Ints, tested: Flags) -> Measured:
    """Each tested query's row, from the trial that is its owner."""
    tables, tops = zip(*(trial.measured for trial in trials), strict=True)
    known = min(top.shape[1] for top in tops)
    tops = tuple(top[:, :known] for top in tops)
    return Measured(np.array(tables)[owner, tested], np.array(tops)[owner, tested])


@dataclass(frozen=True)
class _Fold:
    dataset: Dataset
    settings: Settings
    rules: Rules
    training: Flags
    show: Callable[[Progress], None]
    shop: Shop | None

    def trial(self, name: str) -> Trial:
        if name == "pagerank":
            return Trial(self._measure(Model()), 0.0)
        if name == "preset":
            return self._preset
        if name in METHODS:
            steps = self.settings.steps if METHODS[name].steps_only_cut else None
            return self._walk(self.settings.but(method=name, steps=steps))
        began = time.perf_counter()
        if self.shop and name in SHOP_RANKERS:
            found = self._shop_rival(self.shop, name)
        else:
            found = (
                self._feature() if name == "feature" else self._rows.measure(self._lightgbm(name))
            )
        return Trial(found, time.perf_counter() - began)

    def _walk(self, settings: Settings) -> Trial:
        recipe, warm_up = Recipe.current(settings), Session(0)
        warm_up.warn = log.debug
        recipe.fit(self.dataset, self.training, warm_up)  # compiles, off the clock
        session, began = recipe.session(), time.perf_counter()
        session.listeners.append(self.show)
        model = recipe.fit(self.dataset, self.training, session)[0]
        seconds = time.perf_counter() - began
        return Trial(self._measure(model), seconds, session.history(), model)

    def _measure(self, model: Model) -> Measured:
        return measure_with_top(self.dataset, model, self._all, self.rules)

    def _feature(self) -> Measured:
        feature = best_feature(self.dataset, self.training, self.rules, self.settings.headline)
        log.info(f"The best single feature is {str(feature)!r}.")
        if self.shop:
            return self._of_tested(self.shop.feature(feature, ~self.training))
        return Measured.without_top(measure_feature(self.dataset, feature, self._all, self.rules))

    def _shop_rival(self, shop: Shop, name: str) -> Measured:
        if name == "popular":
            return self._of_tested(shop.popular(~self.training))
        labelled = self.training & self.dataset.labelled
        walk = shop.best_rp3beta(splits.sample(self.dataset, labelled, shop.sample_size))
        log.info(f"RP3beta does best with alpha {walk.alpha:g} and beta {walk.beta:g}.")
        return self._of_tested(shop.rp3beta(walk, ~self.training))

    def _of_tested(self, found: Measured) -> Measured:
        """A ranker without a loss need not be measured on the training queries."""
        table = np.full((len(self.training), found.table.shape[1]), np.nan)
        top = np.full((len(self.training), found.top.shape[1]), -1)
        table[~self.training], top[~self.training] = found
        return Measured(table, top)

    @property
    def _all(self) -> Flags:
        return np.ones(len(self.training), bool)

    def _lightgbm(self, name: str) -> Floats:
        rows = self._rows
        if name == "lightgbm":
            return lambdamart(rows, self.training)
        walk = rows.walk_scores(Model()) if name == "lightgbm+pagerank" else self._out_of_fold()
        return lambdamart(rows, self.training, walk)

    def _out_of_fold(self) -> Floats:
        """The preset's scores, with each training query's from a refit that left it out."""
        rows, model = self._rows, self._preset.model
        scores, count = rows.walk_scores(model), int(self.training.sum())
        if not model.weights:
            return scores
        chosen = {k: v for k, v in model.meta.items() if k in Settings.model_fields}
        settings = self.settings.changed(chosen | {"preset": None, "steps": None})
        is_simple = model.meta.get("chose") == "one feature"
        for fold in splits.folds(count, min(count, 5)):
            left_out = self.training.copy()
            left_out[self.training] = fold
            stage = Stage(self.dataset, settings, Lbfgs(), self.training & ~left_out, Session())
            refit = Tuning(Preset(), stage).refit(settings, model.meta["steps"], is_simple)
            scores = np.where(rows.within(left_out), rows.walk_scores(refit), scores)
        return scores

    @cached_property
    def _preset(self) -> Trial:
        return self._walk(self.settings.but(preset="quality", steps=None))

    @cached_property
    def _rows(self) -> Pool:
        rows = Pool.of(self.dataset, self.rules)
        if size := rows.selector.top:
            log.info(
                f"LightGBM reorders each query's seeds and PageRank's best {size:,}. Those hold "
                f"{(rows.grades > 0).sum():,} of the {(rows.ideal.values > 0).sum():,} relevant "
                "nodes; the others count as missed."
            )
        return rows


def lambdamart(rows: Pool, training: Flags, *extra_features: Floats) -> Floats:
    import lightgbm

    features, kept = np.column_stack([rows.features, *extra_features]), rows.within(training)
    if not kept.any():
        raise InputError("LightGBM has no rows to train on. Leave it out with --rankers.")
    gains, levels = np.unique(np.maximum(rows.grades[kept], 0), return_inverse=True)
    sizes = np.diff(rows.starts)[training]
    data = lightgbm.Dataset(features[kept], levels, group=sizes[sizes > 0])
    cores = {"num_threads": threads.count(), "deterministic": True, "force_col_wise": True}
    ranker = lightgbm.train(LAMBDAMART | cores | {"label_gain": gains.tolist()}, data)
    return np.asarray(ranker.predict(features, num_threads=threads.count()), np.float64)


def write_results(results: Results, out: Location) -> dict[str, Any]:
    """Returns the content of results.json: the comparison, with each ranker's costs."""
    costs = {name: results.costs(name) for name in results.trials}
    summary = results.comparison.summary() | {"splits": len(results.tests), "costs": costs}
    if results.coverage:
        summary["coverage"] = results.coverage
    (out / "results.csv").write(delimited(pa.Table.from_pylist([_row(summary, n) for n in costs])))
    curves = {name: results.trials[name][0].history for name in costs if name in METHODS}
    if curves:
        (out / "curves.csv").write(
            delimited(pa.concat_tables(_labelled(*c) for c in curves.items()))
        )
        _plot(curves, out / "loss.png")
    (out / RESULTS_FILE).write(json.dumps(summary, indent=2).encode() + b"\n")
    return summary


def _row(summary: dict[str, Any], name: str) -> dict[str, Any]:
    tests = summary["tests"].get(name, {})
    p_values = {f"p_{metric}": tests.get(metric, {}).get("p") for metric in summary["models"][name]}
    row = {"ranker": name, **summary["models"][name], **p_values, **summary["costs"][name]}
    if coverage := summary.get("coverage"):
        row["coverage"] = coverage["shares"].get(name)
    return row


def _labelled(name: str, history: pa.Table) -> pa.Table:
    return history.add_column(0, "ranker", pa.repeat(name, len(history)))


def _plot(curves: dict[str, pa.Table], file: Location) -> None:
    if not find_spec("matplotlib"):
        log.warning("The plot needs Matplotlib, which sprank's `plot` extra installs.")
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), dpi=150, layout="constrained")
    axes = figure.subplots()
    for name, history in curves.items():
        axes.plot(history["oracle_calls"], history["best_loss"], label=name, linewidth=1.2)
    axes.set(xscale="log", xlabel="oracle calls", ylabel="training loss of the method's answer")
    axes.set_title("Training on the first split")
    axes.legend(frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format="png")
    file.write(image.getvalue())
