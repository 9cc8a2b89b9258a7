"""The formats of the ranking field, against the libraries that own them."""

import io

import ir_measures
import networkx as nx
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn.datasets import dump_svmlight_file

from sprank.commands.evaluate.rankings import is_run, read_run
from sprank.errors import InputError
from sprank.tables.lists import read_query_list, read_query_weights
from tests.tables.support import data, message

QRELS = "301 0 FT-1 2\n301\t0\t007  -1\n\n302 Q0 doc 0\n"
RUN = "301\tQ0\tFT-1\t2\t  2.125\tbm25\n301 Q0 a%20b 1 -1e-3 bm25\n302 0 doc 0 7 bm25\n"


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "file").write_text(text, encoding="utf-8")
        return tmp_path / "file"

    return write


def rows(columns, *names):
    return list(zip(*(columns[name] for name in names), strict=True))


def test_qrels_are_labels(read):
    expected = [qrel[:3] for qrel in ir_measures.read_trec_qrels(QRELS)]
    for text in (QRELS, "# judged in May\r\n" + QRELS.replace("\n", "\r\n")):
        assert rows(data(read(text, "labels")), "query", "node", "label") == expected


def test_errors_in_qrels_name_their_line(read):
    assert "(line 5: '302 0 two words 1')" in message(read(QRELS + "302 0 two words 1", "labels"))
    assert "not numbers (line 5: 'high')" in message(read(QRELS + "302 0 a high", "labels"))


def test_a_run_gives_seeds_with_their_score(read, file):
    expected = [tuple(line) for line in ir_measures.read_trec_run(RUN)]
    found = data(read(RUN, columns={"seed": "start", "label": "score"}))
    assert list(found) == ["query", "node", "seed", "score"]
    assert (rows(found, "query", "node", "score"), found["seed"]) == (expected, [True] * 3)
    assert rows(read_run(file(RUN)).to_pydict(), "query", "node", "score") == expected


def test_our_own_runs_are_decoded(file):
    run = read_run(file("#tag Q0 a%20b%2520 1 2 sprank\nq%091 Q0 c 1 1 sprank\n"))
    assert rows(run.to_pydict(), "query", "node") == [("#tag", "a b%20"), ("q\t1", "c")]


def test_scores_in_a_table(file, tmp_path):
    run = read_run(file("query,node,score,rank\nq,'=1+1,0.5,1\nq,'tis,0.25,2\n'@q,'-5,1,1\n"))
    assert run.to_pydict() == {
        "query": ["q", "q", "@q"],
        "node": ["=1+1", "'tis", "'-5"],
        "score": [0.5, 0.25, 1],
    }
    pq.write_table(pa.table({"qid": [1], "docno": ["'=a"], "score": [2]}), tmp_path / "s.parquet")
    assert is_run(tmp_path / "s.parquet")
    assert read_run(tmp_path / "s.parquet").to_pylist() == [
        {"query": "1", "node": "'=a", "score": 2}
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (RUN + "301 Q0 FT-1 3 1 bm25\n", r"repeated rows \(first: query '301', node 'FT-1'\)"),
        (RUN + "301 Q0 x 3 nan bm25\n", r"missing or infinite values \(line 4"),
        ("query,node,sim\nq,a,1\n", "no column 'score'.*--column score=NAME"),
        ("query,node,score\n", "no scores"),
    ],
)
def test_an_invalid_run_is_refused(file, text, cause):
    assert is_run(file(text))
    with pytest.raises(InputError, match=cause):
        read_run(file(text))


@pytest.mark.parametrize(
    "text", ['{"format": 1}', '\ufeff {"query", "node"', "", "nonsense", QRELS]
)
def test_a_model_even_if_damaged_is_no_run(file, text):
    assert not is_run(file(text))


def test_a_folder_of_scores_is_a_run_and_a_training_run_is_not(file, tmp_path):
    assert not is_run(tmp_path)
    assert not is_run(tmp_path / "absent")
    file(RUN)
    assert is_run(tmp_path)
    (tmp_path / "model.json").write_text("{}")
    assert not is_run(tmp_path)


def test_svmlight_as_scikit_learn_writes_it(read):
    random = np.random.default_rng(0)
    matrix = random.integers(-8, 8, (30, 12)) * random.integers(0, 2, (30, 12)) / 8
    matrix[0] = 0
    labels, stream = random.integers(0, 3, 30), io.BytesIO()
    dump_svmlight_file(matrix, labels, stream, query_id=np.arange(30) // 10, comment="made up")
    lines = stream.getvalue().decode().splitlines()
    text = "".join(f"{line} #docid = d{at} inc = 1\n" for at, line in enumerate(lines, -4))
    found = data(read(text))
    assert rows(found, "query", "node") == [(str(at // 10), f"d{at}") for at in range(30)]
    assert np.array_equal(rows(found, *map(str, range(12))), matrix)
    assert data(read(text, "labels"))["label"] == labels.tolist()


@pytest.mark.parametrize("comment", ["#docid = a", "# docid=a", "#a", "# a the title", "#docno:a"])
def test_document_ids_of_letor(read, comment):
    assert data(read(f"1 qid:007 1:2 {comment}\n"))["node"] == ["a"]


def test_a_letor_feature_that_is_never_mentioned_is_zero(read):
    reading = read("1 qid:1 1:2 3:4 #a\n", only=frozenset({"1", "2", "bm25"}))
    assert reading.sparse
    assert reading.features.to_pydict() == {"1": [2], "2": [0]}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("0 qid:1 1:2", "without a document id"),
        ("0 qid:1 1:2 # inc = 1", "without a document id"),
        ("0 qid:1 1:two #b", "not in LETOR's format"),
        ("0 1:2 #b", "not in LETOR's format"),
        ("0 qid:1 1:2 1:3 #b", "give a feature twice"),
        ("0 qid:1 1:NULL #b", "'1' has missing"),
    ],
)
def test_errors_in_letor_name_their_line(read, line, cause):
    said = message(read(f"1 qid:1 1:2 #a\n\n{line}\n"))
    assert cause in said
    assert "line 3" in said


@pytest.mark.parametrize(
    "text",
    [
        "1 2\n2 03\n",
        "# Directed graph: from source to target\n# FromNodeId\tToNodeId\n1\t2\n2\t03\n",
        "# source to target\n% asym\n  1   2  # the first\n\n2\t03",
        "1,2\n2,03\n",
        "source target\n1 2\n# more\n2 03\n",
    ],
)
def test_edge_lists(read, text):
    assert data(read(text, "edges")) == {"source": ["1", "2"], "target": ["2", "03"]}


def test_edge_lists_as_networkx_writes_them(read):
    graph = nx.DiGraph([("a", "b", {"weight": 0.5}), ("b", "%C3%A9", {"weight": 2})])
    graph.add_edge("%C3%A9", "a", weight=1e-7)
    for attributes in (True, ["weight"]):
        found = data(read("\n".join(nx.generate_edgelist(graph, data=attributes)), "edges"))
        assert rows(found, "source", "target", "weight") == list(graph.edges(data="weight"))
    assert data(read("a b {}\n", "edges")) == {"source": ["a"], "target": ["b"]}


def test_what_an_edge_list_says_of_its_columns(read):
    assert data(read("New York\tRome\nRome\tOslo\n", "edges"))["source"] == ["New York", "Rome"]
    assert data(read("# source target query\n1 2 3\n", "edges"))["query"] == ["3"]
    assert data(read("# source to target\n1 2 3\n", "edges"))["weight"] == [3]
    assert data(read("a b\nb c\nfrom to\nc d\n", "edges"))["source"] == ["a", "b", "from", "c"]


def test_errors_in_an_edge_list(read):
    assert "without the 2 fields of its first (line 2" in message(read("a b\na b 1\n", "edges"))
    assert "'weight' has values that are not" in message(read("a b 1\na b x\nc d y\n", "edges"))
    assert "--column source=NAME" in str(read("parent,child\na,b\n", "edges").problems[0])


@pytest.mark.parametrize(
    "text",
    [
        "007\r\n\r\nthe query, in words\r\n007\r\ntopic",
        '\ufeff# held out\n007\n"the query, in words"\n\ntopic\n',
        'QID\n007\n"the query, in words"\ntopic\n',
        "Details;Values\nfold;query\n1;007\n1;the query, in words\n2;topic\n",
        "Held out\n\nfold;query\n1;007\n1;the query, in words\n2;topic\n",
    ],
)
def test_lists_of_queries(file, text):
    assert read_query_list(file(text)) == ["007", "the query, in words", "topic"]


def test_a_list_of_queries_in_parquet_and_an_empty_one(file, tmp_path):
    pq.write_table(pa.table({"query_id": [3, 3, 1]}), tmp_path / "q.parquet")
    assert read_query_list(tmp_path / "q.parquet") == ["3", "1"]
    with pytest.raises(InputError, match="lists no queries"):
        read_query_list(file("\n"))


def test_weights_of_queries(file):
    assert read_query_weights(file("Query;Weight\n007;0,5\n7;0\n")) == {"007": 0.5, "7": 0}


@pytest.mark.parametrize(
    ("body", "cause"),
    [("a,-1\n", r"negative values \(line 2"), ("a,\n", "missing"), ("a,1\na,2\n", "query 'a'")],
)
def test_invalid_weights_are_refused(file, body, cause):
    with pytest.raises(InputError, match=cause):
        read_query_weights(file("query,weight\n" + body))
