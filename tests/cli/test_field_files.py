"""Files from the field, through the commands: right scores, and advice that can be followed."""

import bz2
import io
import json
import re

import networkx as nx
import pandas as pd
import pyarrow.parquet as pq
import pytest

from sprank import InputError, SupervisedPageRank, from_networkx
from sprank.cli.group import sprank as group
from sprank.storage import Location
from sprank.tables.source import Format

CHAIN, UNDIRECTED = [0.184417, 0.341171, 0.474412], [0.256757, 0.486486, 0.256757]
NODES = "query,node\nq,1\nq,2\nq,3\n"


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def files(**texts):
        for name, text in texts.items():
            content = text.encode() if isinstance(text, str) else text
            (tmp_path / name.replace("_", ".")).write_bytes(content)

    return files


def scores(sprank, *options, model="pagerank"):
    said = sprank("rank", ".", model, "--out", "out.csv", *options).err
    return pd.read_csv("out.csv").sort_values("node")["score"].tolist(), said


@pytest.mark.parametrize(
    ("files", "options", "expected", "notice"),
    [
        (
            {"web_mtx": "%%MatrixMarket matrix coordinate real general\n3 3 2\n1 2 1\n2 3 1\n"},
            [],
            CHAIN,
            "",
        ),
        ({"edges_txt": "# Undirected graph: x.txt\n1\t2\n2\t3\n"}, [], UNDIRECTED, "undirected"),
        ({"edges_csv": "source,target\n1,2\n2,3\n"}, ["--undirected"], UNDIRECTED, ""),
        ({"edges_txt": "# Undirected\n1 2\n2 3\n"}, ["--format", "edges=directed"], CHAIN, ""),
        ({"edges_txt": "1 2 1082040961\n2 3 1082155839\n"}, [], CHAIN, "looks like a time"),
        (
            {"edges_csv": "1,2,4,1300000000\n2,3,-1,1300000001\n"},
            ["--column", "source=1", "--column", "target=2"],
            CHAIN,
            "`source target weight time`",
        ),
        ({"edges_csv_bz2": bz2.compress(b"source,target\n1,2\n2,3\n")}, [], CHAIN, ""),
        ({"edges_jsonl": '{"src": 1, "dst": 2}\n{"src": 2, "dst": 3}\n'}, [], CHAIN, ""),
    ],
)
def test_scores_of_a_chain(sprank, write, files, options, expected, notice):
    write(nodes_csv=NODES, **files)
    found, said = scores(sprank, *options)
    assert found == pytest.approx(expected, abs=1e-6)
    assert notice in said


def test_a_format_from_python(write):
    write(nodes_csv=NODES, edges_txt="1 2\n2 3\n")
    model = SupervisedPageRank.load("pagerank").set_params(formats={"edges": "undirected"})
    found = model.predict(".").sort_by("node")["score"].to_pylist()
    assert found == pytest.approx(UNDIRECTED, abs=1e-6)


def test_pagerank_says_how_to_use_the_weights_that_it_ignores(sprank, write):
    write(nodes_csv=NODES, edges_csv="source,target,Weight\n1,2,9\n1,3,1\n")
    (_, second, third), said = scores(sprank)
    assert second == third
    write(model_json=re.search(r"ignores the edges' column 'Weight'.* (\{\"format.*)", said)[1])
    graph = nx.DiGraph([(1, 2, {"weight": 9}), (1, 3, {"weight": 1})])
    found, said = scores(sprank, model="model.json")
    assert found == pytest.approx(list(nx.pagerank(graph, tol=1e-12).values()), abs=1e-6)
    assert "ignores" not in said


@pytest.mark.parametrize("cell", ["", "oops"])
def test_rank_advises_no_option_that_it_lacks(sprank, write, cell):
    model = json.dumps({"format": 1, "weights": {"restart": {"x": 1}}})
    write(nodes_csv=f"query,node,x\nq,1,1\nq,2,{cell}\n", edges_txt="1 2\n", model_json=model)
    said = sprank("rank", ".", "model.json", "--out", "out.csv", status=2).err.splitlines()[-1]
    assert "line 3" in said
    assert "--" not in said
    with pytest.raises(InputError, match="line 3") as caught:
        SupervisedPageRank.load("model.json").predict(".")
    assert not re.search("--|fill=", str(caught.value))


def test_a_file_that_is_two_tables_has_each_fault_once(sprank, write):
    write(nodes_svm="1 qid:1 1:2\n0 qid:1 1:3\n", edges_txt="a b\n")
    assert "without a document id (2 times" in sprank("check", ".", status=2).err


def test_check_says_how_it_read_each_file(sprank, write):
    write(nodes_csv="Made today\nqid;docno\n7;1\n7;2\n", edges_txt="% sym\n1 2\n", qrels="7 0 1 1")
    said = sprank("check", ".").out
    for line in (
        "nodes.csv: header in line 2, semicolons, query from 'qid', node from 'docno'.",
        "edges.txt: headerless, spaces, undirected.",
        "qrels: TREC qrels.",
    ):
        assert line in said


@pytest.mark.parametrize(
    ("ranking", "options"),
    [
        ("1\ta\t1\n1\tb\t2\n", []),
        (
            "qid,docid,docno,rank,score,query\n1,5,a,0,9,cats\n1,6,b,1,8,cats\n",
            ["--column", "node=docno"],
        ),
        ("s,d,sim\n1,a,9\n1,b,8\n", [f"--column={c}" for c in ("query=s", "node=d", "score=sim")]),
    ],
)
@pytest.mark.parametrize("models", [[], ["pagerank"]])
def test_rankings(sprank, write, ranking, options, models):
    write(nodes_csv="query,node\n1,a\n1,b\n", edges_txt="a b", qrels="1 0 a 0\n1 0 b 1", r=ranking)
    found = json.loads(sprank("evaluate", ".", "r", *models, "--json", *options).out)
    assert found["models"]["r"]["ndcg@10"] == pytest.approx(0.630930, abs=1e-6)
    assert (
        "node" in sprank("evaluate", ".", "r", *models, *options, "--column=node=x", status=2).err
    )


def test_a_resumed_run_reads_its_data_as_before(sprank, write):
    write(
        nodes_csv="1,q,0.5\n2,q,1\n3,q,2\n",
        edges_txt="1 2\n2 3\n",
        labels_csv="q,1,2\nq,2,0\n",
    )
    roles = "nodes.query=2", "nodes.node=1", "query=1", "node=2", "label=3"
    options = [f"--column={role}" for role in roles]
    sprank("train", ".", "--out", "run", "--steps", 1, "--test-share", 0, "--undirected", *options)
    assert "2 steps" in sprank("train", "--out", "run", "--resume", "--steps", 2).out


def test_the_help_lists_the_words_of_a_format():
    (option,) = (o for o in group.get_command(None, "check").params if o.name == "formats")
    words = re.findall(r"[\w-]+", option.help.partition("words:")[2])
    assert len({Format.parse(word) for word in words}) == 21


def built(name):
    return pq.read_table(f"out/{name}.parquet").to_pydict()


def test_a_log_with_two_stray_quotes(sprank, write):
    rows = 'u\t1700000000\t"red shoes\tA\nu\t1700000005\t\tB\nv\t1700000000\ttv 40"\tC\n'
    write(log="user\ttime\tquery\tnode\n" + rows)
    assert "line 2" in sprank("build", "log", "--out", "out", status=2).err
    sprank("build", "log", "--out", "out", "--format", "log=unquoted")
    assert built("nodes")["query"] == ['"red shoes', '"red shoes', 'tv 40"']


AOL = "1\tcats\t2006-03-01 07:00:00\n1\tdogs\t2006-03-01 07:01:00\t1\tA\n"


def test_a_log_whose_rows_stop_early(sprank, write):
    write(log="AnonID\tQuery\tQueryTime\tItemRank\tClickURL\n" + AOL)
    said = sprank("build", "log", "--out", "out").err
    assert "stop early" in said
    assert "1 search that led to no page" in said
    assert [built("nodes")[key] for key in ("query", "node", "seed")] == [["dogs"], ["A"], [True]]


@pytest.mark.parametrize("headerless", [False, True])
def test_a_log_as_json_lines_or_by_position(sprank, write, headerless):
    times = ["2024-01-31T10:00:00Z", "2024-01-31T10:00:05Z"]
    log = pd.DataFrame({"user": 1, "time": times, "query": ["cats", None], "node": ["A", "B"]})
    positions = [f"--column={role}={at}" for at, role in enumerate(log, 1)]
    text = log.to_csv(header=False, index=False)
    write(log=text if headerless else log.to_json(orient="records", lines=True))
    sprank("build", "log", "--out", "out", *positions * headerless)
    assert [built("edges")[key] for key in ("source", "target")] == [["A"], ["B"]]


def test_networks_from_files_without_a_header(sprank, write):
    rows = [(a, b, 880_000_000 + (3 * a + 5 * b) % 7) for a in range(6) for b in range(a + 1, 9)]
    write(
        ratings="".join(f"{a}::{b}::4::{t}\n" for a, b, t in rows),
        links="# Undirected\n" + "".join(f"{a} {b} {t}\n" for a, b, t in rows),
        named="source,target,time\n" + "".join(f"{a},{b},{t}\n" for a, b, t in rows),
    )
    said = sprank("build", "ratings", "--shape", "interactions", "--out", "shop").err
    assert "`user item rating time`" in said
    sprank("build", "links", "--shape", "links", "--out", "out")
    sprank("build", "named", "--shape", "links", "--undirected", "--out", "told")
    assert built("train/edges") == pq.read_table("told/train/edges.parquet").to_pydict()


@pytest.mark.parametrize("names", [[1, 2], ["Ann", "Bo"]])
def test_the_labels_of_gexf_are_names(names):
    stream = io.BytesIO()
    nx.write_gexf(nx.DiGraph([names]), stream)
    with pytest.warns(RuntimeWarning, match="taken for names"):
        assert "labels" not in from_networkx({"q": nx.read_gexf(io.BytesIO(stream.getvalue()))})


def test_an_attribute_beyond_64_bits():
    graph = nx.DiGraph([("a", "b", {"x": 2**63 + 5}), ("b", "a", {"x": -1})])
    assert from_networkx({"q": graph})["edges"]["x"].to_pylist() == [2.0**63, -1]


def test_a_category_of_integers_is_no_number():
    keys = {"query": "q", "node": ["a", "b"]}
    model = SupervisedPageRank(steps=1).fit(
        nodes=pd.DataFrame({**keys, "kind": pd.Categorical([3, 9])}),
        edges=pd.DataFrame({"source": ["a"], "target": ["b"]}),
        labels=pd.DataFrame({**keys, "label": [1, 0]}),
    )
    assert list(model.weights_["restart"]) == ["kind=3", "kind=9"]


@pytest.mark.parametrize("start", ["file:", "file://", "file://localhost"])
def test_file_uris(tmp_path, start):
    assert Location.of(f"{start}/srv/a%20b/data") == Location.of("/srv/a b/data")
    (literal := tmp_path / "query=a%20b").mkdir()
    assert Location.of(f"{start}{literal}") == Location.of(literal)
