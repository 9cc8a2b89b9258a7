"""Validation sets, callbacks, run folders and progress, as `fit` takes them."""

import re
import sys
from pathlib import Path

import pandas as pd
import polars as pl
import pytest
from sklearn.model_selection import (
    train_test_split,
)

from sprank import InputError, Queries, SupervisedPageRank
from tests.data import write_tables
from tests.estimator.support import only, walk


@pytest.mark.slow
def test_validation_queries_are_left_out_and_scored(tables):
    train, valid = train_test_split(Queries(tables), test_size=4, random_state=0)
    expected = walk().fit(only(tables, train.ids))
    assert expected.validation_score_ is None
    for data, validation in [
        (train, valid),
        (tables, valid),
        (tables, pd.Series(valid.ids)),
        (tables, pl.Series(valid.ids)),
        (only(tables, train.ids), only(tables, valid.ids)),
    ]:
        fitted = walk().fit(data, validation=validation)
        for block, weights in expected.weights_.items():
            assert fitted.weights_[block] == pytest.approx(weights)
        assert fitted.validation_score_ == pytest.approx(expected.score(only(tables, valid.ids)))
    with pytest.warns(RuntimeWarning, match="shares query ids"):
        walk().fit(tables, validation=only(tables, valid.ids))
    with pytest.raises(InputError, match="no validation query 'typo'"):
        walk().fit(tables, validation=[*valid.ids, "typo"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Nothing that the preset learned")
def test_the_preset_chooses_on_the_validation_set(tables, tmp_path):
    train, valid = train_test_split(Queries(tables), test_size=5, random_state=0)
    fitted = SupervisedPageRank(preset="quality").fit(train, validation=valid)
    expected = SupervisedPageRank(preset="quality", validation_queries=valid.ids).fit(tables)
    assert fitted.history_["loss"].equals(expected.history_["loss"])
    assert 0 < fitted.validation_score_ == expected.validation_score_ <= 1
    other = only(tables, valid.ids)
    assert fitted.fit(train, validation=other).validation_score_ == fitted.score(other)


@pytest.mark.slow
def test_a_callback_sees_each_step_and_can_stop(tables):
    seen = []
    whole = walk().fit(tables, callback=seen.append)
    assert [now.best for now in seen] == whole.history_["best_loss"].to_pylist()
    stopped = walk().fit(tables, callback=lambda now: now.step == 2)
    assert stopped.weights_ == walk(steps=2).fit(tables).weights_ != whole.weights_


@pytest.mark.slow
def test_a_callback_has_the_model_so_far(tables):
    seen = []
    walk().fit(tables, callback=seen.append)
    assert seen[2].model.predict(tables).equals(walk(steps=2).fit(tables).predict(tables))
    stopped = walk().fit(tables, callback=lambda now: now.step and now.model.score(tables) > 0)
    assert stopped.weights_ == seen[1].model.weights_


def test_a_bad_validation_set_is_refused_before_training(tables):
    seen, unlabelled = [], {name: frame for name, frame in tables.items() if name != "labels"}
    for validation, cause in [(unlabelled, "no labels table"), (0.2, "takes a data set, or")]:
        with pytest.raises(InputError, match=cause):
            walk().fit(tables, validation=validation, callback=seen.append)
    assert not seen


def interrupt(now):
    if now.step == 2:
        raise KeyboardInterrupt


@pytest.mark.slow
def test_a_run_resumes_to_the_same_model(tables, library, tmp_path):
    run, given, seen = tmp_path / "run", library(tables), []
    expected = walk().fit(tables, validation=["q1", "q2"])
    stopped = walk().fit(given, validation=["q1", "q2"], run=run, callback=lambda n: n.step == 1)
    assert len(stopped.history_) == 2
    with pytest.raises(InputError, match=r"Add resume=True to continue it, .* another `run`"):
        walk().fit(given, run=run)
    with pytest.raises(InputError, match="`l2` changed"):
        walk(l2=1).fit(given, run=run, resume=True)
    with pytest.raises(InputError, match="labels changed"):
        walk().fit(given, labels=given["labels"][1:], run=run, resume=True)
    with pytest.raises(KeyboardInterrupt):
        walk().fit(given, run=run, resume=True, callback=interrupt)
    for _ in range(2):
        fitted = walk().fit(given, run=run, resume=True, callback=seen.append)
        assert [now.step for now in seen] == [3, 4]
        assert fitted.weights_ == expected.weights_
        assert fitted.validation_score_ == expected.validation_score_
        assert fitted.history_.drop("seconds").equals(expected.history_.drop("seconds"))
    assert walk().fit(given, run=run, overwrite=True).weights_ == walk().fit(tables).weights_


@pytest.mark.slow
def test_python_and_the_command_line_resume_each_others_runs(sprank, tables, tmp_path):
    data, run = write_tables(tmp_path / "data", tables), tmp_path / "run"
    walk(steps=1).fit(data, run=run)
    sprank("train", "--out", run, "--resume", "--steps", 2)
    assert walk().fit(run=run, resume=True).weights_ == walk().fit(data).weights_


@pytest.mark.slow
def test_progress_is_shown_on_request(tables, capsys, monkeypatch):
    walk().fit(tables)
    assert capsys.readouterr() == ("", "")
    walk().fit(tables, progress=True)
    assert "step 0  loss" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    walk().fit(tables, progress=True)
    assert re.search(r"\r\|█{16}\| run 1: step 4 .*\n$", capsys.readouterr().err)


@pytest.mark.slow
def test_a_resume_with_other_validation_queries_names_that_parameter(tmp_path):
    data, estimator = Path(__file__).parents[1] / "formats/1/late/data", SupervisedPageRank(steps=1)
    first, second = Queries(data).ids[:2]
    estimator.fit(data, validation=[first], run=tmp_path)
    with pytest.raises(InputError, match="`validation` changed"):
        estimator.fit(data, validation=[second], run=tmp_path, resume=True)
