"""The estimator in scikit-learn's cross-validation and searches, split by `Queries`."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    cross_val_predict,
    cross_val_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.utils.validation import check_is_fitted

from sprank import InputError, Queries, SupervisedPageRank
from tests.data import write_tables
from tests.estimator.support import KINDS, ids_of, only, table_of_queries, walk


def reference_scores(estimator, tables, ids, splits):
    return [
        clone(estimator).fit(only(tables, ids[train])).score(only(tables, ids[test]))
        for train, test in splits
    ]


@pytest.mark.slow
def test_cross_val_score_splits_by_query(tables, library):
    ids, cv = ids_of(tables), KFold(3, shuffle=True, random_state=0)
    found = cross_val_score(walk(), Queries(library(tables)), cv=cv)
    assert found == pytest.approx(reference_scores(walk(), tables, ids, cv.split(ids)))


@pytest.mark.slow
def test_a_frame_with_groups(tables, library):
    given, groups = library(tables), tables[table_of_queries(tables)]["query"].to_numpy()
    frame, cv = given[table_of_queries(tables)], GroupKFold(2)
    found = cross_val_score(walk(tables=given), frame, groups=groups, cv=cv)
    assert found == pytest.approx(
        reference_scores(walk(), tables, groups, cv.split(groups, None, groups))
    )
    with pytest.raises(ValueError, match=r"cuts through .* cv=GroupKFold"):
        cross_val_score(walk(tables=given), frame, cv=KFold(2, shuffle=True, random_state=0))
    with pytest.raises(ValueError, match="give the estimator tables=data"):
        cross_val_score(walk(), frame, groups=groups, cv=cv)


@pytest.mark.slow
def test_grid_search(tables, tmp_path):
    ids, folder = ids_of(tables), write_tables(tmp_path, tables, "csv")
    search = GridSearchCV(walk(), {"l2": [0.0, 10.0]}, cv=2).fit(Queries(folder))
    means = [
        np.mean(reference_scores(walk(l2=l2), tables, ids, KFold(2).split(ids))) for l2 in (0, 10)
    ]
    assert search.cv_results_["mean_test_score"] == pytest.approx(means)
    assert search.predict(folder).equals(walk(**search.best_params_).fit(folder).predict(folder))
    assert "SupervisedPageRank" in search._repr_html_()


def test_what_cannot_be_split_is_refused():
    tables = KINDS["own graphs"]
    with pytest.raises(ValueError, match=r"give sprank.Queries\(data\) as X"):
        cross_val_score(walk(), list(tables.values()), cv=2)
    with pytest.raises(InputError, match="empty"):
        walk().fit(Queries(tables)[:0])
    with pytest.raises(KeyError):  # scikit-learn fails before it calls the estimator
        cross_val_score(walk(), tables, cv=2)
    with pytest.raises(ValueError, match="Leave out y"):
        cross_val_score(walk(), Queries(tables), np.arange(12), cv=2)
    with pytest.raises(InputError, match="taken twice"):
        Queries(tables)[[0, 0]]


@pytest.mark.slow
def test_cross_val_predict_is_refused(tables):
    frame, search = tables[table_of_queries(tables)], GridSearchCV(walk(), {"l2": [0.0]}, cv=2)
    for estimator in (walk(), make_pipeline(walk()), search):
        with pytest.raises(InputError, match="out_of_fold"):
            cross_val_predict(estimator, Queries(tables), cv=2)
    with pytest.raises(InputError, match="out_of_fold"):
        cross_val_predict(walk(tables=tables), frame, groups=frame["query"], cv=GroupKFold(2))


def test_cross_val_predict_takes_a_wrapper_that_has_a_row_for_each_query():
    class Best(SupervisedPageRank):
        def predict(self, data):
            return super().predict(data, top=1)["node"].to_numpy()

    queries = Queries(KINDS["own graphs"])
    assert len(cross_val_predict(Best(steps=1), queries, cv=2)) == len(queries)


@pytest.mark.slow
def test_formats_and_positions_go_with_queries_and_into_a_run(tables, tmp_path):
    edges, folder = tables["edges"], write_tables(tmp_path / "data", tables, "csv")
    turned = edges.rename(columns={"source": "target", "target": "source"})
    both = tables | {"edges": pd.concat([edges, turned.query("source != target")])}
    place = {"edges.source": list(edges).index("source") + 1}
    queries = Queries(folder, columns=place, formats={"edges": "undirected"})[:8]
    found = walk().fit(queries, run=tmp_path / "run").score(queries)
    assert found == pytest.approx(walk().fit(part := only(both, queries.ids)).score(part))
    with pytest.raises(InputError, match="formats must be a mapping"):
        walk(formats="undirected").fit(tables)


@pytest.mark.slow
def test_some_queries_are_the_filtered_tables(tables):
    some, model = Queries(tables)[[7, 2]], walk().fit(tables)
    assert list(some) == list(ids_of(tables)[[7, 2]])
    assert model.predict(some).equals(model.predict(only(tables, some.ids)))


@pytest.mark.slow
def test_fitted_and_cloned(tables):
    with pytest.raises(NotFittedError):
        check_is_fitted(walk())
    check_is_fitted(SupervisedPageRank.load("pagerank"))
    check_is_fitted(first := walk().fit(tables))
    second = clone(walk(init=first, steps=0).fit(tables))
    assert not hasattr(second, "weights_")
    assert second.fit(tables).weights_ == first.weights_


@pytest.mark.slow
def test_scikit_learn_is_not_imported(tmp_path):
    data = write_tables(tmp_path, KINDS["own graphs"])
    program = (
        f"import sys, sprank; data = sprank.Queries({str(data)!r});"
        "sprank.SupervisedPageRank(steps=1).fit(data[2:], validation=data[:2]);"
        "sys.exit('sklearn' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
