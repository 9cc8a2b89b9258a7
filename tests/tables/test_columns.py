"""Which column plays which role, and what becomes of Parquet's types."""

import datetime
import math
from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from sprank.errors import InputError
from sprank.tables import limits
from sprank.tables.discovery import find_files, find_parts
from sprank.tables.lenient.columns import read_columns
from sprank.tables.lenient.names import ROLES
from sprank.tables.reading import read_part
from sprank.tables.source import Selection, Source
from tests.tables.support import data, message

KEYS = {"query": ["q", "q"], "node": ["a", "b"]}


@pytest.mark.parametrize(
    "header",
    ["qid,docid,relevance", "query_id,doc_id,grade", "Topic,DOCNO,Rel", "query-id,corpus-id,score"],
)
def test_usual_names_of_labels(read, header):
    found = data(read(f"{header}\n1,a,2.0\n", "labels"))
    assert found == {"query": ["1"], "node": ["a"], "label": [2.0]}


@pytest.mark.parametrize("header", ["src,dst", "From,To", "source_id,target_id"])
def test_usual_names_of_edges(read, header):
    assert data(read(f"{header}\na,b\n", "edges")) == {"source": ["a"], "target": ["b"]}
    assert data(read(f"{header},qid\na,b,1\n", "edges"))["query"] == ["1"]


def test_an_option_maps_any_name_and_other_tables_keep_their_usual_one(read):
    columns = {"query": "Suche", "node": "x"}
    reading = read("suche,query,x\n1,some words,5\n", columns=columns)
    assert data(reading) == {"query": ["1"], "node": ["5"], "seed": [True]}
    assert reading.roles == {"query": "suche", "node": "x"}
    assert data(read("qid,docid,grade\n1,5,2\n", "labels", columns=columns))["node"] == ["5"]


def test_a_mistyped_mapping_is_not_ignored(read):
    assert "no column 'strat'" in message(
        read("query,node,start\nq,a,1\n", columns={"seed": "strat"})
    )
    labels = read("query,node,label\nq,a,1\n", "labels", columns={"label": "mark"})
    assert "no column 'mark'" in message(labels)


def test_one_column_cannot_play_two_roles(read):
    reading = read("a,b\n1,2\n", "edges", columns={"source": "a", "target": "a"})
    assert "'a' has two roles" in reading.problems[0].what


def test_rival_names_need_a_choice(read):
    text = "qid,docid,docno\n1,5,FT-5\n"
    assert "'docid' and 'docno' could each be the node column" in message(read(text))
    reading = read(text, columns={"node": "docno"})
    assert (data(reading)["node"], reading.skipped) == (["FT-5"], {"docid": "an id"})


def test_ids_and_labels_never_become_features_silently(read):
    text = "query,qid,doc_id,id,siteId,Grade,valid\nq,1,a,2,3,4,5\n"
    reading = read(text)
    assert reading.features.column_names == ["valid"]
    assert reading.skipped == {"qid": "an id", "id": "an id", "siteId": "an id", "Grade": "a label"}
    assert read(text, only=frozenset({"siteid", "grade"})).features.column_names == ["siteId"]
    assert read(text, columns={"label": "valid"}).skipped["valid"] == "a label"


def test_a_table_that_serves_as_labels_keeps_them_out_of_its_features():
    table = pa.table({**KEYS, "rating": [1, 2], "x": [3, 4]})
    for labels, features in ((table, ["x"]), (None, ["rating", "x"])):
        (part,) = find_parts(Source(nodes=table, labels=labels), "nodes")
        assert read_part(part, Source(), Selection()).features.column_names == features


def test_features_are_chosen_whatever_their_case(read):
    text = "query,node,A,b,title\nq,a,1,,words\nq,b,2,3,more\n"
    assert data(read(text, only=frozenset({"a", "absent"})))["A"] == [1, 2]
    reading = read(text, without=frozenset({"B", "title"}))
    assert (list(data(reading))[3:], reading.skipped) == (["A"], {})
    assert "not numbers" in message(read(text, only=frozenset({"title"})))


@pytest.mark.parametrize(
    "ids",
    [
        pa.array([7, 12], pa.int8()),
        pa.array([7.0, 12.0]),
        pa.array([7, 12]).dictionary_encode(),
        pa.array(["7", "12"]).dictionary_encode(),
        pa.array(["7", "12"], pa.large_string()),
        pa.array(["7", "12"], pa.string_view()),
        pa.array([b"7", b"12"]),
        pa.array([Decimal("7.00"), Decimal("12.00")]),
    ],
    ids=lambda ids: str(ids.type),
)
@pytest.mark.lowest
def test_ids_of_any_type_become_text(read, ids):
    reading = read({"query": ids, "node": ids})
    assert data(reading)["node"] == ["7", "12"]
    assert reading.keys.schema.types == [pa.string(), pa.string(), pa.bool_()]


@pytest.mark.parametrize(
    ("ids", "cause"),
    [
        (["a", None], "empty ids (row 2)"),
        (["a", ""], "empty ids (row 2)"),
        ([1.0, math.nan], "empty ids (row 2"),
        ([1.0, 2.5], "cannot be ids (row 2: '2.5')"),
        ([1.0, 2.0**53], "cannot be ids (row 2"),
    ],
)
def test_a_row_with_a_bad_id_is_reported_and_dropped(read, ids, cause):
    reading = read({**KEYS, "node": ids, "x": [1, 2]})
    assert cause in message(reading)
    assert (len(reading.keys), reading.features.to_pydict()) == (1, {"x": [1.0]})


@pytest.mark.lowest
def test_numeric_types_are_features_and_float32_stays(read):
    numeric = {
        "Single": pa.array([0.5, 1], pa.float32()),
        " whole ": [2**60 + 1, 2],
        "flag": [True, False],
        "exact": [Decimal("0.25"), Decimal("1")],
        "written": ["0.5", "2"],
    }
    others = {"day": [datetime.date(2024, 1, 1)] * 2, "vector": [[1.0], [2.0]]}
    reading = read({**KEYS, **numeric, **others})
    assert reading.features.schema.types == [pa.float32()] + [pa.float64()] * 4
    assert reading.features.to_pylist()[0] == {
        "Single": 0.5,
        "whole": 2.0**60,
        "flag": 1,
        "exact": 0.25,
        "written": 0.5,
    }
    assert list(reading.skipped) == ["day", "vector"]
    assert "not numeric" in message(read({**KEYS, **others}, only=frozenset({"day"})))


@pytest.mark.parametrize("gap", [None, math.nan, math.inf])
def test_gaps_in_parquet(read, gap):
    columns = {**KEYS, "x": pa.array([1, gap], pa.float32())}
    assert "'x' has missing or infinite values (row 2" in message(read(columns))
    filled = read(columns, may_miss=True).features["x"]
    assert filled.type == pa.float32()
    assert math.isnan(filled[1].as_py())
    labels = read({**KEYS, "label": [1, gap]}, "labels", may_miss=True)
    assert "'label' has missing" in message(labels)
    assert labels.keys["label"].to_pylist() == [1]


def test_a_seed_is_true_or_false(read):
    assert data(read({**KEYS, "seed": [1, 0]}))["seed"] == [True, False]
    assert "not true or false (row 2: '0.5')" in message(read({**KEYS, "seed": [1, 0.5]}))


def test_the_index_of_a_dataframe(read):
    frame = pd.DataFrame({**KEYS, "x": [1, 2], "n": [5, 3]})
    for index in ([5, 3], frame["n"].rename("position")):
        saved = frame.drop(columns="n").set_axis(index).to_parquet(index=True)
        assert list(read(saved).skipped.values()) == ["a saved index"]
    assert data(read(frame.set_index(["query", "node"]).to_parquet()))["node"] == ["a", "b"]


@pytest.mark.lowest
def test_a_polars_frame_in_memory():
    frame = pl.DataFrame(KEYS).with_columns(pl.col("query").cast(pl.Categorical))
    (part,) = find_parts(Source(nodes=pa.table(frame)), "nodes")
    assert data(read_part(part, Source(), Selection())) == {**KEYS, "seed": [True, True]}


def test_too_many_cells_are_refused_before_they_are_read(read, monkeypatch):
    monkeypatch.setattr(limits, "PART_CELLS", 3)
    assert "4 cells in one piece" in message(read(KEYS))


def test_any_table_by_its_roles(tmp_path):
    folder = tmp_path / "query=a%20b"
    folder.mkdir()
    (folder / "log.csv").write_text("Wer;ts;dwell\nu1;noon;1,5\n;night;2\n")
    (file,) = find_files(tmp_path)
    roles = {"query": ROLES["query"], "user": ("user",), "time": ("time", "ts"), "x": ("x",)}
    found = read_columns(file, roles, Source(columns={"user": "wer"}))
    assert found.roles == {"query": "query", "user": "Wer", "time": "ts"}
    assert found.ids("query").to_pylist() == ["a b", "a b"]
    assert found.numbers("dwell").to_pylist() == [1.5, 2]
    assert (found.ids("Wer", may_miss=True).to_pylist(), found.problems) == (["u1", None], [])
    found.report("ts", "has odd times", pa.array([False, True]), "Fix them.")
    assert "column 'ts' has odd times (line 3: 'night'). Fix them." in message(found)
    with pytest.raises(InputError, match="--column x=NAME"):
        found.need("user", "x")
