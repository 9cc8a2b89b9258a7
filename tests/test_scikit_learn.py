"""The estimator as a guest of scikit-learn: its metadata routing, and its exceptions."""

import pickle
import subprocess
import sys

import pytest
import sklearn
from sklearn.exceptions import NotFittedError, UnsetMetadataPassedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from sprank import InputError, Queries, SupervisedPageRank
from tests.data import random_tables


@pytest.mark.slow
def test_a_pipeline_scores_alike_with_metadata_routing():
    data, walk = Queries(random_tables()), SupervisedPageRank(method="lbfgs", steps=2)
    expected = cross_val_score(walk, data, cv=2)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(walk)
        assert cross_val_score(pipeline, data, cv=2).tolist() == expected.tolist()
        pipeline.fit(data, validation=["q0", "q1"])
        assert pipeline.score(data, metric="mrr") == walk.score(data, metric="mrr")
        assert pipeline.predict(data, top=1).num_rows == len(data)
        with pytest.raises(UnsetMetadataPassedError):
            pipeline.score(data, sample_weight=[1] * len(data))


def test_an_unfitted_estimator_raises_both_libraries_errors():
    with pytest.raises(NotFittedError) as caught:
        SupervisedPageRank().predict(random_tables())
    error = pickle.loads(pickle.dumps(caught.value))  # as from a worker of joblib's
    assert isinstance(error, InputError)
    assert isinstance(error, NotFittedError)


@pytest.mark.slow
def test_that_error_does_not_import_scikit_learn():
    program = (
        "import sys, sprank; assert not hasattr(sprank.SupervisedPageRank(), 'weights_');"
        "assert 'sklearn' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
