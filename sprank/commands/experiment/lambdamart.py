"""LightGBM as a rival."""

import numpy as np

from sprank.arrays import Flags, Floats
from sprank.errors import InputError
from sprank.evaluation.rivals import Pool

LAMBDAMART = {
    "objective": "lambdarank",
    "num_iterations": 200,
    "learning_rate": 0.05,
    "num_leaves": 15,
    "min_data_in_leaf": 50,
    "num_threads": 1,
    "verbose": -1,
}


def lambdamart(rows: Pool, training: Flags, *extra_features: Floats) -> Floats:
    import lightgbm

    features, kept = np.column_stack([rows.features, *extra_features]), rows.within(training)
    if not kept.any():
        raise InputError("LightGBM has no rows to train on. Leave it out with --rankers.")
    gains, levels = np.unique(np.maximum(rows.grades[kept], 0), return_inverse=True)
    sizes = np.diff(rows.starts)[training]
    data = lightgbm.Dataset(features[kept], levels, group=sizes[sizes > 0])
    ranker = lightgbm.train({**LAMBDAMART, "label_gain": gains.tolist()}, data)
    return np.asarray(ranker.predict(features), np.float64)
