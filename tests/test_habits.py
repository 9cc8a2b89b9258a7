"""The estimator among scikit-learn, pandas and Polars, on both kinds of data."""

import json
import logging
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    cross_val_predict,
    cross_val_score,
    train_test_split,
)
from sklearn.pipeline import make_pipeline
from sklearn.utils.validation import check_is_fitted

import sprank as package
from sprank import InputError, Queries, SupervisedPageRank, from_interactions
from sprank.boundary import reworded
from tests.data import random_tables, write_tables
from tests.networks import random_network

KINDS = {"own graphs": random_tables(queries=12), "network": random_network(queries=12)}


@pytest.fixture(params=KINDS)
def tables(request):
    return KINDS[request.param]


@pytest.fixture(params=[lambda frame: frame, pl.from_pandas], ids=["pandas", "polars"])
def library(request):
    return lambda tables: {name: request.param(frame) for name, frame in tables.items()}


def walk(**parameters):
    return SupervisedPageRank(**{"method": "lbfgs", "link": "exp", "steps": 4} | parameters)


def only(tables, queries):
    """The reference for every split: the tables, filtered by pandas."""
    return {n: t[t["query"].isin(queries)] if "query" in t else t for n, t in tables.items()}


def own(tables):
    return "seeds" if "seeds" in tables else "nodes"


def ids_of(tables):
    return np.array(sorted(set(tables[own(tables)]["query"])))


def by_hand(estimator, tables, ids, splits):
    return [
        clone(estimator).fit(only(tables, ids[train])).score(only(tables, ids[test]))
        for train, test in splits
    ]


def test_cross_val_score_splits_by_query(tables, library):
    ids, cv = ids_of(tables), KFold(3, shuffle=True, random_state=0)
    found = cross_val_score(walk(), Queries(library(tables)), cv=cv)
    assert found == pytest.approx(by_hand(walk(), tables, ids, cv.split(ids)))


def test_a_frame_with_groups(tables, library):
    given, groups = library(tables), tables[own(tables)]["query"].to_numpy()
    frame, cv = given[own(tables)], GroupKFold(2)
    found = cross_val_score(walk(tables=given), frame, groups=groups, cv=cv)
    assert found == pytest.approx(by_hand(walk(), tables, groups, cv.split(groups, None, groups)))
    with pytest.raises(ValueError, match=r"cuts through .* cv=GroupKFold"):
        cross_val_score(walk(tables=given), frame, cv=KFold(2, shuffle=True, random_state=0))
    with pytest.raises(ValueError, match="give the estimator tables=data"):
        cross_val_score(walk(), frame, groups=groups, cv=cv)


def test_grid_search(tables, tmp_path):
    ids, folder = ids_of(tables), write_tables(tmp_path, tables, "csv")
    search = GridSearchCV(walk(), {"l2": [0.0, 10.0]}, cv=2).fit(Queries(folder))
    means = [np.mean(by_hand(walk(l2=l2), tables, ids, KFold(2).split(ids))) for l2 in (0, 10)]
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


def test_cross_val_predict_is_refused(tables):
    frame, search = tables[own(tables)], GridSearchCV(walk(), {"l2": [0.0]}, cv=2)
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


def test_some_queries_are_the_filtered_tables(tables):
    some, model = Queries(tables)[[7, 2]], walk().fit(tables)
    assert list(some) == list(ids_of(tables)[[7, 2]])
    assert model.predict(some).equals(model.predict(only(tables, some.ids)))


def test_fitted_and_cloned(tables):
    with pytest.raises(NotFittedError):
        check_is_fitted(walk())
    check_is_fitted(SupervisedPageRank.load("pagerank"))
    check_is_fitted(first := walk().fit(tables))
    second = clone(walk(init=first, steps=0).fit(tables))
    assert not hasattr(second, "weights_")
    assert second.fit(tables).weights_ == first.weights_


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


def test_a_callback_sees_each_step_and_can_stop(tables):
    seen = []
    whole = walk().fit(tables, callback=seen.append)
    assert [now.best for now in seen] == whole.history_["best_loss"].to_pylist()
    stopped = walk().fit(tables, callback=lambda now: now.step == 2)
    assert stopped.weights_ == walk(steps=2).fit(tables).weights_ != whole.weights_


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


def test_python_and_the_command_line_resume_each_others_runs(sprank, tables, tmp_path):
    data, run = write_tables(tmp_path / "data", tables), tmp_path / "run"
    walk(steps=1).fit(data, run=run)
    sprank("train", "--out", run, "--resume", "--steps", 2)
    assert walk().fit(run=run, resume=True).weights_ == walk().fit(data).weights_


def test_progress_is_shown_on_request(tables, capsys, monkeypatch):
    walk().fit(tables)
    assert capsys.readouterr() == ("", "")
    walk().fit(tables, progress=True)
    assert "step 0  loss" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    walk().fit(tables, progress=True)
    assert re.search(r"\r\|█{16}\| run 1: step 4 .*\n$", capsys.readouterr().err)


def test_explain_is_the_commands(sprank, tables, library, tmp_path):
    model, data = walk().fit(tables), write_tables(tmp_path / "data", tables)
    model.save(file := tmp_path / "m.json")
    best = model.predict(tables, top=1).to_pylist()[0]
    found = model.explain(library(tables), query=best["query"], node=best["node"])
    assert (found["rank"], found["score"]) == (1, pytest.approx(best["score"]))
    flags = "--query", best["query"], "--node", best["node"], "--json"
    assert found == json.loads(sprank("explain", data, file, *flags).out)


def test_importance_is_the_fall_of_the_score(tables, library):
    model, nodes = walk(stay=True).fit(tables), tables["nodes"]
    found = model.feature_importances(library(tables), metric="ndcg@5")
    flat = tables | {"nodes": nodes.assign(f0=nodes["f0"].mean())}
    fall = model.score(tables, metric="ndcg@5") - model.score(flat, metric="ndcg@5")
    assert found["f0"] == pytest.approx(fall)
    assert fall


def numbered(tables):
    def numbers(frame):
        names = frame.columns.intersection(["query", "node", "source", "target"])
        kinds = {name: "int32" if name == "query" else "int64" for name in names}
        return frame.assign(**{name: frame[name].str[1:] for name in names}).astype(kinds)

    return {name: numbers(frame) for name, frame in tables.items()}


def test_original_ids_merge_with_the_callers_frame(tables, library, tmp_path):
    plain = numbered(tables)
    given, keys = library(plain), ["query", "node"]
    model, labels = walk().fit(given, validation=[1, 2]), given["labels"]
    text, found = model.predict(given), model.predict(given, ids="original")
    assert text.schema.types[:2] == [pa.string(), pa.string()]
    assert found.schema.types[:2] == [pa.int32(), pa.int64()]
    assert found.cast(text.schema).equals(text)
    if isinstance(labels, pd.DataFrame):
        merged = labels.merge(found.to_pandas(), on=keys)
    else:
        merged = labels.join(pl.from_arrow(found), on=keys)
    assert len(merged) == len(plain["labels"].astype(str).merge(text.to_pandas(), on=keys)) > 0
    assert model.predict(write_tables(tmp_path, plain), ids="original").equals(found)
    assert model.out_of_fold(given, folds=2, ids="original").schema == found.schema
    best = found.to_pylist()[0]
    assert model.explain(given, query=best["query"], node=best["node"])["rank"] == 1


def test_original_ids_may_be_categories(tables):
    model, name = SupervisedPageRank.load("pagerank"), own(tables)
    text = model.predict(tables)["query"].to_pylist()
    for kind in (pl.Categorical, pl.Enum(ids_of(tables)[::-1])):
        frame = pl.from_pandas(tables[name]).cast({"query": kind})
        found = pl.from_arrow(model.predict(tables | {name: frame}, ids="original"))["query"]
        assert (found.dtype, found.to_list()) == (kind, text)
    frame = tables[name].astype({"query": "category"})
    found = model.predict(tables | {name: frame}, ids="original").to_pandas()["query"]
    assert (found.dtype, found.to_list()) == (frame["query"].dtype, text)


def test_original_ids_of_a_network_without_nodes():
    edges, seeds = (
        pd.DataFrame({"source": [1], "target": [2]}),
        {"query": ["q"] * 2, "node": [1, 3]},
    )
    model = SupervisedPageRank.load("pagerank")
    found = model.predict(edges=edges, seeds=seeds, ids="original")
    assert sorted(found["node"].to_pylist()) == [1, 2, 3]
    with pytest.raises(InputError, match="several types"):
        model.predict(edges=edges, seeds=seeds | {"node": ["1", "x"]}, ids="original")


@pytest.mark.parametrize("kind", ["int16", "category"])
def test_ids_take_the_types_of_the_callers_columns(library, kind):
    pairs = pd.DataFrame({"user": [1, 1, 2, 2, 3, 3], "item": [1, 2, 2, 3, 3, 4]})
    frame = library({"": pairs.astype(kind)})[""]
    network, model = from_interactions(frame, hide=0)["all"], SupervisedPageRank.load("pagerank")
    found = model.predict(network, ids={"query": frame["user"], "node": frame["item"]})
    text = model.predict(network)
    assert found.cast(text.schema).equals(text)
    back = found.to_pandas() if isinstance(frame, pd.DataFrame) else pl.from_arrow(found)
    assert (back["query"].dtype, back["node"].dtype) == (frame["user"].dtype, frame["item"].dtype)
    assert model.predict(network, ids={"node": range(5)}).schema.types[:2] == ["string", "int64"]
    with pytest.raises(InputError, match=r"ids\['node'\] lacks '4'"):
        model.predict(network, ids={"node": [1, 2, 3]})
    with pytest.raises(InputError, match="ids is 'text', 'original', or"):
        model.predict(network, ids={"user": frame["user"]})


def test_a_dropped_column_is_a_warning_at_the_callers_line(tables, library):
    titled = library(tables | {"nodes": tables["nodes"].assign(title="A title").sample(frac=1)})
    with pytest.warns(RuntimeWarning, match=r"nodes: 'title' \(text\)\. `categorical`") as caught:
        model = walk().fit(titled)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        walk(exclude=["title"]).fit(titled)
        model.predict(titled)


def test_the_adapters_speak_python_too():
    log = pd.read_csv(Path(__file__).parents[1] / "data/shop/interactions.csv")
    with pytest.raises(InputError, match=r"^`hide` must be"):
        from_interactions(log, hide=2)
    with pytest.warns(RuntimeWarning, match="'note' is no feature: it is text, and `categorical`"):
        from_interactions(log.assign(note="A note"))
    with warnings.catch_warnings(action="error"):
        assert "shop" in from_interactions(log.assign(shop=1))["train"]["edges"].column_names
        from_interactions(log.sample(frac=0.5, random_state=0))


def test_errors_and_notices_name_parameters(sprank, tables, tmp_path, caplog):
    gappy = tables | {"nodes": tables["nodes"].assign(**{"a --fill": np.nan})}
    with pytest.raises(InputError, match=r"'a --fill' .* give fill='mean' or fill=NUMBER"):
        walk().fit(gappy)
    with pytest.raises(InputError, match=r"Unknown keyword 'verbose'\. fit takes .* progress"):
        walk().fit(tables, verbose=True)
    with pytest.raises(InputError, match=r"Unknown keyword 'k'\. predict takes data, top, ids"):
        walk().predict(tables, k=3)
    with pytest.raises(InputError, match=r"Unknown keyword 'steps'\. It is a parameter"):
        walk().fit(tables, steps=3)
    with caplog.at_level(logging.INFO, "sprank"):
        walk().fit(tables, run=tmp_path / "run", callback=lambda now: True)
    assert "Add resume=True to go on" in caplog.text
    data = write_tables(tmp_path / "data", gappy)
    assert "give --fill mean" in sprank("train", data, "--out", tmp_path / "r", status=2).err


@pytest.mark.parametrize(
    ("flags", "parameters"),
    [
        ("Name it with --column query=NAME.", "Name it with columns={'query': NAME}."),
        (
            "--column node=docno or --column node=2",
            "columns={'node': 'docno'} or columns={'node': 2}",
        ),
        ("Give --format edges=no-comments.", "Give formats={'edges': 'no-comments'}."),
        ("Give --undirected or not.", "Give undirected=True or not."),
        ("--workers 0 cannot go with --address.", "workers=0 cannot go with `address`."),
        ("With --pass no node's --hops steps", "With pass_=True no node's `hops` steps"),
        ("--stay --l2 0.02 --transforms log,rank", "stay=True l2=0.02 transforms=['log', 'rank']"),
        ("There is no folder /a/--steps or --x.", "There is no folder /a/--steps or --x."),
    ],
)
def test_rewording(flags, parameters):
    assert reworded(flags) == parameters


def test_every_flag_that_the_layers_below_mention_has_a_parameter():
    root = Path(package.__file__).parent
    layers = "tables", "datasets", "engines", "training", "run_folder", "workers", "storage"
    text = "".join(file.read_text() for name in layers for file in (root / name).rglob("*.py"))
    flags = set(re.findall(r"(?<![\w-])--[a-z][\w-]*", re.sub(r'(?s)""".*?"""', "", text)))
    assert len(flags) > 15
    assert not {flag for flag in flags if "--" in reworded(flag)}


@pytest.mark.slow
def test_scikit_learn_is_not_imported(tmp_path):
    data = write_tables(tmp_path, KINDS["own graphs"])
    program = (
        f"import sys, sprank; data = sprank.Queries({str(data)!r});"
        "sprank.SupervisedPageRank(steps=1).fit(data[2:], validation=data[:2]);"
        "sys.exit('sklearn' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_a_resume_with_other_validation_queries_names_that_parameter(tmp_path):
    data, estimator = Path(__file__).parent / "formats/1/late/data", SupervisedPageRank(steps=1)
    first, second = Queries(data).ids[:2]
    estimator.fit(data, validation=[first], run=tmp_path)
    with pytest.raises(InputError, match="`validation` changed"):
        estimator.fit(data, validation=[second], run=tmp_path, resume=True)
