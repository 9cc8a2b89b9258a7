"""Headers, ids and layouts that could pass for something else."""

import re

import networkx as nx
import pandas as pd
import pytest

from sprank import from_interactions
from sprank.tables.source import as_origin
from tests.tables.support import data, message, notices

FIRST_TWO = {"source": "1", "target": "2"}


def ends(reading):
    return list(zip(data(reading)["source"], data(reading)["target"], strict=True))


@pytest.fixture
def build(sprank, tmp_path):
    """The ids of the network that `build` makes of a text, and what it says."""

    def run(text, shape, *options, status=0):
        (tmp_path / "log").write_text(text)
        flags = "--shape", shape, "--hide", "0", "--out", tmp_path / "out", *options
        said = sprank("build", tmp_path / "log", *flags, status=status).err
        if status:
            return None, said
        return set(pd.read_parquet(tmp_path / "out/all/nodes.parquet")["node"]), said

    return run


@pytest.mark.parametrize("columns", [{}, FIRST_TWO])
@pytest.mark.parametrize(
    "text",
    [
        "protein1 protein2\na b\nb c\n",
        "Gene A,Gene B\na,b\nb,c\n",
        "id1\tid2\na\tb\nb\tc\n",
        ":START_ID,:END_ID,:TYPE\na,b,LINKS\nb,c,LINKS\n",
        ":START_ID(Page),:END_ID(Page)\na,b\nb,c\n",
    ],
)
def test_a_header_that_names_two_ends_is_no_edge(read, build, text, columns):
    assert ends(read(text, "edges", columns=columns)) == [("a", "b"), ("b", "c")]
    flags = [word for pair in columns.items() for word in ("--column", "=".join(pair))]
    assert build(text, "links", *flags)[0] == {"a", "b", "c"}


@pytest.mark.parametrize("text", ["user1 user2\nuser3 user4\n", "ann1 ann2\nbob1 bob2\n"])
def test_numbered_ids_are_no_header(read, text):
    assert len(ends(read(text, "edges"))) == 2


def test_a_first_line_that_could_be_a_header_is_a_warning(read):
    text = "parent child\na b\nb c\n"
    assert [n for n in read(text, "edges").notices if n.warns and "'parent child'" in n.what]
    assert not any(notice.warns for notice in read("a b\nb c\n", "edges").notices)
    assert len(ends(read(text, "edges", columns=FIRST_TWO, format="header"))) == 2


@pytest.mark.parametrize("start", ["#node1\tnode2", "# node1\tnode2", "#u\tv", "# u\tv"])
def test_a_marked_header_names_the_features(read, start):
    reading = read(f"{start}\thomology\tcombined_score\na\tb\t0\t0.9\na\tc\t0\t0.1\n", "edges")
    assert ends(reading) == [("a", "b"), ("a", "c")]
    assert reading.features.to_pydict() == {"homology": [0, 0], "combined_score": [0.9, 0.1]}


def test_triples_are_no_weighted_edges(read, build):
    text = "10\t_part_of\t11\n11\t_kind_of\t12\n"
    assert "by position" in message(read(text, "edges"))
    assert "by position" in build(text, "links", status=2)[1]
    positions = "--column", "source=1", "--column", "target=3"
    assert build(text, "links", *positions)[0] == {"10", "11", "12"}
    assert data(read("1 a 5\n1 b 4\n2 c 5\n", "edges"))["weight"] == [5, 4, 5]


def test_ids_that_pandas_wrote_as_floats(read, build):
    text = "source,target\n1,2.0\n2,3.0\n3,1.0\n"
    assert "('2.0' is not '2')" in notices(read(text, "edges"))
    assert re.search("Warning: .*'2.0' is not '2'", build(text + "3,\n", "links")[1])
    assert read("query,node\nq,1.0\nq,1.1\n").notices == []
    assert "'1.0' is not '1'" in notices(read("query,node\nq,1.0\nq,1.1\nq,1\n"))


@pytest.mark.parametrize("header", ["", "source,target\n"])
@pytest.mark.parametrize("id", ["1.152921504606847e+18", "1.23457E+15", "1e+18", "-1.23457e+06"])
def test_a_rounded_id_is_refused(read, header, id):
    assert "rounded" in message(read(f"{header}1,2\n2,{id}\n", "edges"))


def test_ids_that_lost_nothing_are_read(read):
    assert len(ends(read("1e+05 7.000000000000000000e+00\n1e5 3E4\n", "edges"))) == 2


def test_adjacency_lists(read, build, tmp_path):
    text = "0 10 11 12\n1 11 13\n"
    assert "give --format log=adjacency" in build(text, "interactions", status=2)[1]
    assert len(build(text, "interactions", "--format", "log=adjacency")[0]) == 6
    graph = nx.gnm_random_graph(12, 25, seed=0, directed=True)
    nx.write_adjlist(graph := nx.relabel_nodes(graph, str), tmp_path / "saved")
    saved = (tmp_path / "saved").read_text()
    assert "--format edges=adjacency" in message(read(saved, "edges"))
    assert ends(read(saved, "edges", format="adjacency")) == list(graph.edges)


@pytest.mark.parametrize("kind", ["GraphML", "GEXF", "GML", "Pajek"])
def test_a_graph_file_is_named_with_a_way_on(read, tmp_path, kind):
    file, table = tmp_path / "graph", tmp_path / "table.csv"
    getattr(nx, f"write_{kind.lower()}")(nx.DiGraph([("a", "b"), ("b", "c")]), file)
    said = message(read(file.read_text(), "edges"))
    assert f"is a graph in {kind}" in said
    eval(re.search("`(.*)`", said)[1], {"networkx": nx, "FILE": file, "TABLE": table})
    assert ends(read(table.read_text(), "edges")) == [("a", "b"), ("b", "c")]


def test_a_last_name_that_stands_for_several_cells(read, build):
    text = "user_id,item_id,timestamp,features\n0,0,0.0,0.1,0.2\n1,0,1.0,0.3,0.4\n"
    assert len(build(text, "interactions")[0]) == 3
    found = read("query,node,embedding\nq,a,1,2\n").features.to_pydict()
    assert found == {"embedding1": [1], "embedding2": [2]}
    assert "write a name for each" in message(read("query,node,x\nq,a,1,2\n"))


def test_a_frame_with_numbers_among_its_words():
    frame = pd.DataFrame({"user": [7, 8.0, "guest"], "item": ["a", "b", "a"]})
    assert set(from_interactions(frame, hide=0)["all"]["seeds"]["query"].to_pylist()) == {
        *("7", "8", "guest")
    }
    assert frame["user"].tolist() == [7, 8, "guest"]
    assert as_origin("nodes", {"node": ["a", 1, None]})["node"].to_pylist() == ["a", "1", None]
