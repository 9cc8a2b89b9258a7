"""From a log to a model, with the defaults that suit recommending."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from sprank import threads
from sprank.errors import InputError
from sprank.estimator import SupervisedPageRank
from sprank.messages import warn
from sprank.model import Model
from sprank.shapes.hiding import NothingToLearn
from sprank.shapes.networks import Log
from sprank.shapes.options import BuildOptions
from sprank.training.preset import CHOSEN


def trained(
    log: Log, split: Mapping[str, Any], parameters: Mapping[str, Any], progress: bool
) -> Model:
    """`split` has the options of `build` that say what to hide."""
    estimator = SupervisedPageRank(metric="ndcg@20", floor=True)
    if parameters.keys().isdisjoint(CHOSEN):
        estimator.preset = "quality"
    estimator.set_params(**parameters)
    options = BuildOptions("interactions", seed=estimator.seed, **split)
    if not options.hide:
        raise InputError("`hide` must be above 0, since the hidden pairs are the labels.")
    try:
        with threads.using(estimator.threads):
            tables = log.train_tables(options)
    except NothingToLearn as why:
        warn(f"{why.cause}, so the model is PageRank. More rows would help.")
        return Model()
    if estimator.fill is None and any(map(_has_gaps, log.network().columns.values())):
        estimator.fill = "mean"
    model = estimator.fit(tables, progress=progress)._fitted()
    # The floor is spread over all nodes, and the training network has several copies of each.
    return model.but(floor=model.floor * log.size / len(tables["nodes"]))


def _has_gaps(cells: pa.Array) -> bool:
    return bool(pa.types.is_floating(cells.type) and cells.null_count)
