"""Categorical columns, against the same data with columns of 0 and 1 made by hand."""

import json
import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sprank import InputError, SprankError, SupervisedPageRank
from sprank.datasets.catalog import survey
from sprank.datasets.dataset import Placement, load_dataset, open_dataset
from sprank.datasets.request import DataRequest
from sprank.model import Model
from sprank.tables import limits
from sprank.tables.source import Source
from sprank.training.settings import Settings
from sprank.workers.seam import InProcess
from tests.data import dense_scores, random_tables, write_model, write_tables
from tests.networks import random_network

COLUMNS = {"nodes": "type", "edges": "kind"}
BOTH = ["type", "kind"]
SAMPLE = Path(__file__).parents[1] / "formats" / "2"


def typed(values=("author", "paper", "venue")):
    tables, rng = random_tables(queries=6, nodes=12), np.random.default_rng(1)
    for name, choices in {"nodes": values, "edges": ("cites", "wrote")}.items():
        picks = rng.integers(len(choices), size=len(tables[name]))
        tables[name] = tables[name].reset_index(drop=True)
        tables[name][COLUMNS[name]] = pd.Series([choices[at] for at in picks])
    return tables


def by_hand(tables):
    return tables | {
        name: pd.get_dummies(tables[name], columns=[column], prefix_sep="=", dtype="f4")
        for name, column in COLUMNS.items()
    }


def fitted(data, **parameters):
    return SupervisedPageRank(method="lbfgs", steps=3, **parameters).fit(data)


def train(sprank, data, out, *flags, status=0):
    flags = "--out", out, "--method", "lbfgs", "--steps", 3, *flags
    return sprank("train", data, *flags, status=status)


def node_inputs(estimator):
    return sorted(estimator.weights_["restart"])


def opened(folder, *columns):
    return open_dataset(Source(folder), Placement(), Settings(categorical=columns).selections())


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"link": "exp", "stay": True}])
def test_the_model_is_that_of_columns_made_by_hand(options):
    tables = typed()
    ours, theirs = fitted(tables, categorical=BOTH, **options), fitted(by_hand(tables), **options)
    assert "type=paper" in node_inputs(ours)
    assert ours.weights_ == theirs.weights_
    assert ours.predict(tables) == theirs.predict(by_hand(tables))
    assert json.loads(ours._model.to_json())["format"] == 2
    assert json.loads(theirs._model.to_json())["format"] == 1
    assert "categories" not in theirs._model.model_dump()


@pytest.mark.slow
def test_the_commands_need_no_flag_once_there_is_a_model(sprank, tmp_path):
    data, run = write_tables(tmp_path / "data", typed(), "csv"), tmp_path / "run"
    assert "--categorical reads a text column" in sprank("check", data).out
    said = sprank("check", data, "--categorical", "TYPE").out
    assert "Categorical in nodes: 'type' (3 values)." in said
    assert "type=author, type=paper, type=venue" in said
    train(sprank, data, run, "--categorical", "type,kind")
    assert "Resuming" in sprank("train", data, "--out", run, "--resume", "--steps", 4).err
    sprank("evaluate", data, run)
    assert "type=" in sprank("explain", data, run, "--query", "q0", "--node", "n0", "--top", 9).out
    sprank("report", run)
    assert "type=paper" in (run / "report.html").read_text()
    more = write_tables(tmp_path / "more", typed(("Paper", "paper")))
    train(sprank, more, tmp_path / "next", "--init", run)
    old = Model.load(run).categories["node"]["type"]
    assert Model.load(tmp_path / "next").categories["node"] == {
        "type": old | {"Paper": "type=Paper#2"}
    }
    sprank("evaluate", data, run, tmp_path / "next")


@pytest.mark.slow
def test_unseen_and_empty_values_have_no_indicator(caplog):
    model, tables = fitted(typed(), categorical=BOTH), typed()
    tables["nodes"].loc[:4, "type"] = ["Paper", "Paper", "blog", None, " "]
    with caplog.at_level(logging.INFO, "sprank"):
        scores = model.predict(tables).to_pandas()
    assert "2 empty cells and 3 cells with a value new to the model, such as 'Paper'" in caplog.text
    scores = tables["nodes"].merge(scores, on=["query", "node"])["score"]
    np.testing.assert_allclose(scores, dense_scores(by_hand(tables), model._model), atol=1e-7)
    with pytest.raises(InputError, match="categorical column 'kind'"):
        model.predict(tables | {"edges": tables["edges"].drop(columns="kind")})


@pytest.mark.slow
def test_a_value_of_held_out_queries_changes_nothing(sprank, tmp_path):
    (tmp_path / "held").write_text("q0\n")
    for name in ("paper", "blog"):
        tables = typed()
        tables["nodes"].loc[tables["nodes"]["query"] == "q0", "type"] = name
        flags = "--categorical", "type", "--test-queries", tmp_path / "held"
        train(sprank, write_tables(tmp_path / name, tables), tmp_path / f"{name}-run", *flags)
    assert Model.load(tmp_path / "blog-run") == Model.load(tmp_path / "paper-run")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "names"),
    [
        (("A", "a", "a#2"), ["A", "a#2", "a#2#2"]),
        ((7, -1, 10), ["-1", "10", "7"]),
        ((7, None, 20261225000), ["20261225000", "7"]),
        ((0.5, 2.0), ["0.5", "2"]),
        (("caf\u00e9", "cafe\u0301"), ["caf\u00e9"]),
        ((True, False), ["false", "true"]),
        (("a=b", "c, d", " e ", "e", "NA", "007"), ["007", "a=b", "c, d", "e", "NA"]),
    ],
)
def test_values_are_the_same_from_csv_and_parquet(tmp_path, values, names):
    tables = typed(values)
    folders = [write_tables(tmp_path / ending, tables, ending) for ending in ("csv", "parquet")]
    for folder in folders:
        with opened(folder, "type") as dataset:
            assert dataset.features("node")[3:] == tuple(f"type={name}" for name in names)
    model = fitted(folders[1], categorical=["type"])
    csv, parquet = (model.predict(folder)["score"] for folder in folders)
    np.testing.assert_allclose(csv, parquet, rtol=1e-5)


def in_parts(folder, tables):
    write_tables(folder, {name: tables[name] for name in ("edges", "labels")})
    write_tables(folder / "nodes", dict(list(tables["nodes"].groupby("type"))))
    return folder


@pytest.mark.slow
def test_parts_may_lack_a_value_but_not_the_column(tmp_path, monkeypatch):
    tables = typed()
    folder = in_parts(tmp_path, tables)
    assert fitted(folder, categorical=BOTH).weights_ == fitted(by_hand(tables)).weights_
    for limit, value, cause in ("CATEGORIES", 2, "more than"), ("PART_CELLS", 30, "cells"):
        with monkeypatch.context() as patch:
            patch.setattr(limits, limit, value)
            with pytest.raises(InputError, match=cause):
                fitted(folder, categorical=BOTH)
    file = folder / "nodes" / "paper.parquet"
    pd.read_parquet(file).drop(columns="type").to_parquet(file)
    with pytest.raises(InputError, match=r"'type' is in only some parts.*paper"):
        fitted(folder, categorical=BOTH)


def test_a_value_that_changes_between_the_readings_is_noticed(tmp_path):
    write_tables(tmp_path, typed(("a", "b")))
    request = DataRequest.of(Source(tmp_path), Settings(categorical=BOTH).selections(), True)
    catalog = survey(request, InProcess())
    write_tables(tmp_path, typed(("b", "a")))
    with pytest.raises(SprankError, match="second reading"), load_dataset(catalog, InProcess()):
        pass


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        ("many", "'many' has more than 10,000 values"),
        ("long", "'long' has a value of more than 200 characters"),
        ("lists", "'lists' is of type"),
        ("typo", "No table has the categorical column 'typo'"),
        ("node", "An id or a label cannot be one"),
        ("grade", "An id or a label cannot be one"),
    ],
)
def test_columns_that_cannot_be_categorical(sprank, tmp_path, column, cause):
    tables = random_tables(queries=800 if column == "many" else 20)
    rows = range(len(tables["nodes"]))
    more = {"many": rows, "long": "x" * 201, "lists": [[[1]] for _ in rows], "grade": 1}
    data = write_tables(tmp_path, tables | {"nodes": tables["nodes"].assign(**more)})
    assert cause in sprank("check", data, "--categorical", column, status=2).err


@pytest.mark.slow
def test_other_flags_go_by_the_column_and_leave_indicators_alone():
    tables, names = typed(), ["type=author", "type=paper", "type=venue"]
    assert node_inputs(fitted(tables, categorical=BOTH, features=["Type"])) == names
    assert node_inputs(fitted(tables, categorical=BOTH, features=["f0"])) == ["f0"]
    assert node_inputs(fitted(tables, categorical=BOTH, exclude=["TYPE"])) == ["f0", "f1", "f2"]
    model = fitted(tables, categorical=BOTH, features=["f0", "type"], transforms=["log"], fill=1)
    assert node_inputs(model) == ["f0", "log(f0)", *names]
    assert model._model.fill == {"node": {"f0": 1}}


@pytest.mark.slow
def test_a_frames_categories_count_but_not_a_files(tmp_path):
    tables = random_tables(queries=20)
    rows = np.arange(len(tables["nodes"]))
    words = np.array(["a", "b"])[rows % 2]
    more = {"type": words, "site_id": words, "title": [f"t{row}" for row in rows]}
    more |= {"code": rows % 3, "digits": (rows % 3).astype(str), "bins": pd.cut(rows, 2)}
    more |= {"rooms": np.array(["1", "2", "3+"])[rows % 3]}
    nodes = tables["nodes"].assign(**more).astype(dict.fromkeys([*more, "query"], "category"))
    numeric = ["code", "digits", "f0", "f1", "f2"]
    model = fitted(tables | {"nodes": nodes})
    coded = [f"{name}={value}" for name in numeric[:2] for value in range(3)] + numeric[2:]
    assert node_inputs(model) == [*coded, "rooms=1", "rooms=2", "rooms=3+", "type=a", "type=b"]
    plain = tables | {"nodes": nodes.astype({"type": str})}
    assert model.predict(plain) == model.predict(tables | {"nodes": nodes})
    files = write_tables(tmp_path, tables | {"nodes": nodes.drop(columns=["rooms", "bins"])})
    assert node_inputs(fitted(files)) == numeric


@pytest.mark.slow
def test_polars_and_arrow_categories():
    pl, tables = pytest.importorskip("polars"), typed()
    arrow = pa.table(tables["nodes"])
    enum = pl.Enum(["venue", "unused", "paper", "author"])
    frames = [pl.from_arrow(arrow).cast({"type": kind}) for kind in (pl.Categorical, enum)]
    frames.append(arrow.drop(["type"]).append_column("type", arrow["type"].dictionary_encode()))
    expected = fitted(tables, categorical=["type"]).weights_
    for nodes in frames:
        assert fitted(tables | {"nodes": nodes}).weights_ == expected


def test_models_that_read_one_column_differently(sprank, tmp_path):
    data = write_tables(tmp_path / "data", typed((1, 2)))

    def model(name, feature, **more):
        return write_model(tmp_path / name, weights={"target": {feature: 1}}, **more)

    one, two = (
        model(value, "x", format=2, categories={"node": {"type": {value: "x"}}}) for value in "12"
    )
    sprank("evaluate", data, one, model("numeric", "type"))
    assert "disagree on the node feature 'x'" in sprank("evaluate", data, one, two, status=2).err
    bad = model("bad", "x", format=2, categories={"node": {"type": {"1": "x", "2": "X"}}})
    assert "repeat" in sprank("evaluate", data, bad, status=2).err


def test_the_sample_of_model_format_2_ranks_as_it_did(sprank, tmp_path):
    sprank(
        "rank", SAMPLE / "categorical", SAMPLE / "categories.json", "--out", tmp_path / "now.csv"
    )
    then, now = pd.read_csv(SAMPLE / "categories.csv"), pd.read_csv(tmp_path / "now.csv")
    pd.testing.assert_frame_equal(now, then, rtol=1e-7)


@pytest.mark.slow
def test_the_nodes_edges_and_seeds_of_a_network():
    tables, rng = random_network(), np.random.default_rng(0)
    columns = COLUMNS | {"seeds": "action"}
    plain = dict(tables)
    for name, column in columns.items():
        tables[name] = tables[name].assign(**{column: rng.choice(["a", "b"], len(tables[name]))})
        plain[name] = pd.get_dummies(tables[name], columns=[column], prefix_sep="=", dtype="f4")
    ours, theirs = fitted(tables, categorical=list(columns.values())), fitted(plain)
    assert {"type=a", "action=b"} <= set(node_inputs(ours))
    assert ours.weights_ == theirs.weights_
    assert ours.predict(tables) == theirs.predict(plain)
    with pytest.raises(InputError, match="'type' is in both nodes and seeds"):
        ours.predict(tables | {"seeds": tables["seeds"].assign(type="c")})
