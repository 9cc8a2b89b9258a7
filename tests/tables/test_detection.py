"""What a file declares is obeyed, a guess is stated and can be overruled, and a doubt is asked."""

import bz2
import lzma
import uuid
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pytest

from sprank.commands.evaluate.rankings import is_run, read_run
from sprank.errors import InputError
from sprank.tables.lists import read_query_list
from sprank.tables.source import Source
from tests.tables.support import data, message, notices

MATRIX = "%%MatrixMarket matrix coordinate real general\n3 3 2\n1 2 1\n2 3 1\n"
CHAIN = [("1", "2"), ("2", "3")]
BOTH_WAYS = [*CHAIN, ("2", "1"), ("3", "2")]


def ends(reading):
    found = data(reading)
    return list(zip(found["source"], found["target"], strict=True))


@pytest.mark.parametrize(
    ("text", "features"),
    [
        (MATRIX, {"weight": [1, 1]}),
        ("%%MatrixMarket matrix coordinate pattern general\n% made up\n3 3 2\n1 2\n2 3", {}),
        ("% links to\n% other pages\n1 2\n2 3\n", {}),
        ("// from here\n1 2\n#3 4\n2 3\n", {}),
        ("# Directed graph, not undirected\n# see undirected.txt\n1\t2\n2\t3\n", {}),
        ("1,2,4,1300000000\n2,3,-1,1300000001\n", {"weight": [4, -1]}),
        ("1 2\t1 1300000000\n2 3\t5 1300000001\n", {"weight": [1, 5]}),
        ("1,2,2020-01-01 10:00,7\n2,3,2020-01-01 11:00,8\n", {"weight": [7, 8]}),
        ("1\t2\tlink\t12\n2\t3\tan other\t7\n", {"weight": [12, 7]}),
        ("1;2;0,5;3\n2;3;1;4\n", {"weight": [0.5, 1], "column4": [3, 4]}),
        ("1::2\n2::3\n", {}),
        ("```csv\n1,2\n,\n2,3\n```\n", {}),
        ("source target\n# made today\n1 2\n2 3\n", {}),
        ('"1" "2"\n"2" "3"\n', {}),
        ('"1","2",0.5\n"2","3",1\n', {"weight": [0.5, 1]}),
        ("1 2 {'weight': np.float64(2.0)}\n2 3 {}\n", {"weight": [2, 1]}),
        ("1,2,{'kind': 'a, b', 'n': 3}\n2,3,{'n': np.int64(4), 'kind': 'c'}\n", {"n": [3, 4]}),
        ('{"source": 1, "target": "2", "x": 0.5}\n\n{"x": 1, "target": "3", "source": 2}', None),
        (bz2.compress(b"1 2\n") + bz2.compress(b"2 3\n"), {}),
        (lzma.compress(b"1 2\n2 3\n"), {}),
    ],
)
def test_forms_of_a_chain(read, text, features):
    reading = read(text, "edges")
    assert ends(reading) == CHAIN
    assert reading.features.to_pydict() == ({"x": [0.5, 1]} if features is None else features)


@pytest.mark.parametrize(
    "text",
    [
        "a,b,1.5\nb,c,2\n",
        "a,b\nb,c\n",
        "a, b\nb, c\n",
        "a|b|2020-01-01\nb|c|2020-01-02\n",
        "a\tb\tlink\t12\nb\tc\tlink\t7\n",
        "a b to 1\nb c to 2\n",
    ],
)
def test_edges_between_words(read, text):
    reading = read(text, "edges", without=frozenset({"weight"}))
    assert ends(reading) == [("a", "b"), ("b", "c")]
    assert "no header, so every line is read as `source target" in notices(reading)


@pytest.mark.parametrize(
    "text",
    [
        "# Undirected graph: x.txt\n1\t2\n2\t3\n",
        "# A road map\n# It is undirected.\n# FromNodeId\tToNodeId\n1\t2\n2\t3\n",
        "% sym unweighted\n% 2 3 3\n1 2\n2 3\n",
        "Source,Target,Type\n1,2,Undirected\n2,3,Undirected\n",
        "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n",
    ],
)
def test_a_file_that_says_undirected_is_obeyed(read, text):
    reading = read(text, "edges")
    assert sorted(ends(reading)) == sorted(BOTH_WAYS)
    assert ("undirected" in notices(reading), reading.skipped) == (True, {})
    assert len(ends(read(text, "edges", format="undirected"))) == 4
    assert len(ends(read(text, "edges", format="directed"))) == 2


def test_each_row_may_have_its_direction_and_a_loop_stays_one_edge(read):
    text = "source,target,type,x\na,b,Directed,1\nb,c,Undirected,2\nc,c,Undirected,3\n"
    assert data(read(text, "edges")) == {
        "source": ["a", "b", "c", "c"],
        "target": ["b", "c", "c", "b"],
        "x": [1, 2, 3, 2],
    }
    assert len(ends(read("source,target,type\na,b,mutual\nb,c,cites\n", "edges"))) == 2


@pytest.mark.parametrize("header", ["", "source target\n"])
def test_a_comment_against_a_row(read, header):
    assert ends(read(header + "b #a\n#a c\nc b\n", "edges"))[1] == ("#a", "c")
    doubtful = header + "b c\n#a c\n# c\nc b\n"
    assert len(ends(reading := read(doubtful, "edges"))) == 2
    assert "could be rows are taken for comments (2 times" in notices(reading)
    assert len(ends(read(doubtful, "edges", format="no-comments"))) == 4
    assert len(ends(read(header + "b #a\n#a c\nc b\n", "edges", format="comments"))) == 2


def test_hashtags_as_queries(read):
    assert data(read("#a 0 x 1\n#b 0 y 2\n", "labels"))["query"] == ["#a", "#b"]
    assert "taken for comments (line 2)" in notices(read("a 0 x 1\n#b 0 y 2\n", "labels"))


def test_rows_that_are_left_out_or_kept_in_doubt_are_counted(read):
    text = "Made today\nquery,node\nq,a\nquery,node\n# well, then\n"
    said = notices(read(text))
    assert all(words in said for words in ("title of 1 row", "header are left out: 1", "rows: 1"))
    assert data(read(text, format="comments"))["node"] == ["a"]
    assert "0 are left out: 1" in notices(read(MATRIX.replace("3 1\n", "3 0\n"), "edges"))


@pytest.mark.parametrize("gap", ["\t", "::", ",", " "])
@pytest.mark.parametrize("second", ["8", "7"])
def test_ratings_are_no_qrels(read, gap, second):
    text = f"7 42 5 880000000\n{second} 43 3 880000100\n".replace(" ", gap)
    expected = {"query": ["7", second], "node": ["42", "43"], "label": [5, 3]}
    assert data(reading := read(text, "labels")) == expected
    assert "`query node label time`" in notices(reading)


def test_qrels_with_rounds_are_still_qrels_and_an_option_decides_a_doubt(read):
    for text in ("1 0.5 a1 2\n1 4 b2 1\n", "1 1 1234 2\n1 2 77 1\n"):
        assert data(reading := read(text, "labels"))["label"] == [2, 1]
        assert "read as TREC qrels" in notices(reading)
    doubtful = "7 42 5 1\n8 43 3 0\n"
    assert "has no header" in message(read(doubtful, "labels"))
    assert data(read(doubtful, "labels", format="qrels"))["node"] == ["5", "3"]
    columns = {"query": "1", "node": "2", "label": "3"}
    assert data(read(doubtful, "labels", columns=columns))["node"] == ["42", "43"]


def test_a_third_field_that_looks_like_a_time(read):
    assert "looks like a time" in notices(read("1 2 1082040961\n2 3 1082155839\n", "edges"))
    assert "looks like a time" not in notices(read("1 2 1082040961\n2 3 7\n", "edges"))


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("nodes", "q,a,1.5\nq,b,2\n"),
        ("nodes", "1 5 0.3 2 0.4 0.5\n1 6 0.1 3 0.2 0.5\n"),
        ("nodes", "cats,page,1\ncats,b,2\n"),
        ("labels", "q\ta\t1\n"),
        ("labels", "q,a\nr,b\n"),
        ("edges", "q a b\nq b c\n"),
        ("edges", "q,a,b\nq,c,d\n"),
        ("edges", "q 1 2 0.5\nq 2 3 0.5\n"),
        ("edges", "a\tcites\tb\t1\nb\tcites\tc\t1\n"),
    ],
)
def test_any_other_table_without_a_header_asks_for_positions(read, kind, text):
    said = message(read(text, kind))
    assert "has no header" in said
    assert "by position, as in --column" in said


def test_columns_by_position(read):
    first = {"source": "1", "target": "2"}
    assert ends(read("1,2,4,1300000000\n2,3,-1,1300000001\n", "edges", columns=first)) == CHAIN
    assert ends(read("u v\n1 2\n2 3\n", "edges", columns=first)) == CHAIN
    assert ends(read("u,v,w\n1,2,4\n2,3,1\n", "edges", columns=first)) == CHAIN
    assert ends(read({"u": [1, 2], "v": [2, 3]}, "edges", columns=first)) == CHAIN
    assert ends(read("2 1\n3 2\n", "edges", columns={"source": "2", "target": "1"})) == CHAIN
    own = read("q a b\n", "edges", columns={"query": "1", "source": "2", "target": "3"})
    assert data(own) == {"source": ["a"], "target": ["b"], "query": ["q"]}
    nodes = read("a,q,0.5,some words\n", columns={"query": "2", "node": "1"})
    assert data(nodes) == {"query": ["q"], "node": ["a"], "seed": [True], "column3": [0.5]}
    assert "2 fields, which do not fit" in message(read("1 2\n", "edges", columns={"target": "3"}))


def test_a_position_that_is_meant_for_another_table(read):
    columns = {"query": "1", "node": "2", "label": "3"}
    assert data(read("node,query\na,q\n", columns=columns))["query"] == ["q"]
    assert data(read("q Q0 a 1 2 tag\n", columns=columns))["node"] == ["a"]
    for text in ("1 2\n2 3\n", "source,target\n1,2\n2,3\n"):
        assert list(data(read(text, "edges", columns=columns))) == ["source", "target"]
    assert data(read("query,node,x\nq,a,b\n", columns={"nodes.node": "3"}))["node"] == ["b"]


def test_the_numbered_header_of_pandas(read):
    text = "0,1,2\n1,2,3\n"
    assert ends(read(text, "edges", columns={"source": "0", "target": "1"})) == [("1", "2")]
    columns = {"source": "1", "target": "2"}
    assert "may be a header or a row" in message(read(text, "edges", columns=columns))
    assert ends(read(text, "edges", columns=columns, format="header")) == [("2", "3")]
    assert len(ends(read(text, "edges", columns=columns, format="headerless"))) == 2


def test_unusual_names_above_numbers_are_no_edge(read):
    assert "no column 'source'" in str(read("left right\n1 2\n2 3\n", "edges").problems[0])


def test_two_likely_delimiters(read):
    assert ends(read("(0,1) (0,2)\n(0,2) (1,2)\n", "edges"))[0] == ("(0,1)", "(0,2)")
    assert ends(read("a,b c\nb c,d\n", "edges"))[0] == ("a", "b c")
    text = "New York,Rome\nSan Jose,Oslo\n"
    assert "--format edges=csv or --format edges=spaces" in message(read(text, "edges"))
    assert ends(read(text, "edges", format="csv,headerless"))[0] == ("New York", "Rome")


@pytest.mark.parametrize("gap", ["\t", ","])
def test_two_stray_quotes_swallow_no_rows(read, gap):
    text = 'query,node\n"red shoes,A\nq,B\ntv 40",C\n'.replace(",", gap)
    assert "(line 2). Give --format nodes=unquoted or" in message(read(text))
    assert data(read(text, format="unquoted"))["query"] == ['"red shoes', "q", 'tv 40"']
    assert data(read(text, format="quoted"))["node"] == ["C"]


def test_an_id_does_not_depend_on_the_other_quotes_of_its_file(read):
    text = 'query\tnode\n"red shoes"\ta\n'
    for other in ("", '"open\tb\n'):
        assert data(reading := read(text + other))["query"][0] == "red shoes"
        assert "--format nodes=unquoted" in notices(reading)


def test_backslashes(read):
    spark = 'query,node\n"tv 40\\"",a\\b\n"\\\\, \\"x\\"",c\n'
    assert data(reading := read(spark))["query"] == ['tv 40"', '\\, "x"']
    assert (data(reading)["node"][0], "as in Spark" in notices(reading)) == ("a\\b", True)
    assert data(read('query,node\nq,"C:\\"\n'))["node"] == ["C:\\"]
    both = 'query,node\nq,"a\\\\b"\n'
    assert data(reading := read(both))["node"] == ["a\\\\b"]
    assert "--format nodes=escaped" in notices(reading)
    assert data(read(both, format="escaped"))["node"] == ["a\\b"]


def test_ids_that_a_querys_text_merges(read):
    text = "qid,query,docno\n1,cats,a\n2,cats,b\n"
    assert "1 of its ids are merged into others. If not, give --column query=qid" in notices(
        read(text)
    )
    reading = read(text, columns={"query": "qid"})
    assert (data(reading)["query"], reading.notices) == (["1", "2"], [])


def test_ids_in_parquet(read):
    ids = [uuid.UUID(int=7), uuid.UUID(int=2**127 + 5)]
    numbers = pa.array([Decimal(0), Decimal(100)], pa.decimal128(38, 10))
    found = data(read({"query": numbers, "node": pa.array([u.bytes for u in ids], pa.uuid())}))
    assert (found["query"], found["node"]) == (["0", "100"], list(map(str, ids)))


def test_categories_that_parquet_stores_as_numbers(read):
    frame = pd.DataFrame({"query": "q", "node": ["a", "b"], "kind": pd.Categorical([3, 9])})
    assert "'kind' was saved as categories" in notices(read(frame.to_parquet()))


def test_json_lines_keep_ids_that_look_like_dates(read):
    assert data(read('{"query": "2020-01-01", "node": "007"}'))["query"] == ["2020-01-01"]
    mixed = '{"query": 1, "node": "a"}\n{"query": "q", "node": "a"}\n'
    assert "changed from number to string" in message(read(mixed))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MATRIX.replace("3 3 2", "3 4 2"), "3 rows and 4 columns"),
        (MATRIX.replace("3 3 2", "3 3 3"), "cannot be read as Matrix Market"),
        (MATRIX.replace("3 3 2", "3 3 90000000000"), "declares 90,000,000,000"),
        (MATRIX.replace("real", "complex"), "complex"),
        (lzma.compress(b"1 2\n" * 99)[:-20], "damaged or cut short"),
    ],
)
def test_damage_is_named(read, text, cause):
    assert cause in message(read(text, "edges"))


@pytest.mark.parametrize(
    "text",
    [
        "1\ta\t1\n1\tb\t2\n",
        "1,a,0.5\n1,b,0.25\n",
        "query,node,rank\n1,b,2\n1,a,1\n",
        "1 Q0 a 1 9 tag more fields\n1 Q0 b 2 8 tag\n",
        '{"qid": 1, "docno": "a", "score": 2}\n{"qid": 1, "docno": "b", "score": 1}\n',
    ],
)
def test_forms_of_a_ranking(tmp_path, text):
    (file := tmp_path / "run").write_text(text)
    assert is_run(file)
    assert read_run(file).sort_by([("score", "descending")])["node"].to_pylist() == ["a", "b"]


def test_whole_numbers_that_fall_may_be_ranks_or_scores(tmp_path):
    (file := tmp_path / "run").write_text("1 a 2\n1 b 1\n")
    with pytest.raises(InputError, match="has no header"):
        read_run(file)
    assert read_run(file, Source(columns={"score": "3"}))["score"].to_pylist() == [2, 1]
    assert read_run(file, Source(columns={"rank": "3"}))["score"].to_pylist() == [-2, -1]


def test_options_reach_a_list_of_queries(tmp_path):
    (file := tmp_path / "list").write_text("search,fold\ncats,1\n")
    assert read_query_list(file, Source(columns={"query": "search"})) == ["cats"]
    pd.DataFrame({"query": ["dogs"]}).to_json(file, orient="records", lines=True)
    assert read_query_list(file) == ["dogs"]


@pytest.mark.parametrize(
    ("formats", "cause"),
    [
        ({"edges": "xml"}, "no word of a format: header,"),
        ({"edges": "csv,tsv"}, "both csv and tsv"),
        ({"links": "csv"}, "no table 'links'"),
    ],
)
def test_a_mistyped_format(formats, cause):
    with pytest.raises(InputError, match=cause):
        Source(formats=formats)


@pytest.mark.parametrize(
    ("comment", "edges"),
    [
        ("undirected: false", 2),
        ("undirected=0, weighted=1", 2),
        ("Directed: no loops", 2),
        ("not undirected", 2),
        ("directed: false", 4),
        ('{"directed": false}', 4),
        ("is_directed=False", 4),
        ("Undirected: no loops", 4),
        ("An un-directed graph", 4),
        ("non-directed", 4),
    ],
)
def test_a_comment_that_denies_a_direction(read, comment, edges):
    assert len(ends(read(f"# {comment}\n1 2\n2 3\n", "edges"))) == edges


def test_a_row_of_hashtags_declares_nothing(read):
    assert ends(read("#a undirected\n#b #a\n", "edges")) == [("#a", "undirected"), ("#b", "#a")]


@pytest.mark.parametrize(
    ("field", "value"),
    [("real", "0,5"), ("real", "1.5D+02"), ("real", "1 7"), ("integer", "1.5"), ("pattern", "5")],
)
def test_a_matrix_entry_is_not_cut_to_fit_its_banner(read, field, value):
    text = f"%%MatrixMarket matrix coordinate {field} general\n% a note\n3 3 1\n1 2 {value}\n"
    assert f"line 4 is no {field} entry" in message(read(text, "edges"))


@pytest.mark.parametrize(
    ("first", "second", "features"),
    [
        ('{"weight": 2, "kind": "x"}', '{"kind":"y","weight":3}', {"weight": [2, 3]}),
        ("{'weight': 2}", "{'old': {'weight': 9}, 'weight': 3}", {"weight": [2, 3]}),
        (
            "{'km/h': 2, 'a.b (c)': 4}",
            "{'km/h': 3, 'a.b (c)': 5}",
            {"km/h": [2, 3], "a.b (c)": [4, 5]},
        ),
    ],
)
def test_attributes_of_any_form(read, first, second, features):
    reading = read(f"1 2 {first}\n2 3 {second}\n", "edges")
    assert (ends(reading), reading.features.to_pydict()) == (CHAIN, features)


def test_tuples_are_not_cut_at_their_commas(read):
    assert "has no header" in message(read("(0, 0) (0, 1) {}\n(0, 1) (1, 1) {}\n", "edges"))
    assert ends(read("(0, 0)\t(0, 1)\n", "edges")) == [("(0, 0)", "(0, 1)")]


def test_an_id_that_ends_in_a_number_does_not_make_the_rank_a_score(read):
    text = "1 Q0 Gemini 1 3.5 tag\n1 Q0 Apollo 11 2 2.5 tag\n"
    assert "a space in an id (line 2" in message(read(text))


def test_a_doubt_about_trec_names_the_option(read):
    assert "--format labels=qrels" in message(read("1 12 5 2\n1 11 6 0\n", "labels"))
    assert "--format nodes=run" in message(read("1 1 d 1 2.5 7\n1 2 e 2 1 7\n"))
