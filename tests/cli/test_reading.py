"""Seeds, labels and rankings that say more than their usual columns, and options without effect."""

import json
import warnings

import pandas as pd
import pytest

from sprank import Queries, Ranker, SupervisedPageRank
from tests.data import random_tables, write_tables

EDGES = "source,target\na,x\nb,y\nx,a\ny,b\n"
LABELS = "query,node,label\nu1,a,1\nu1,b,0\n"


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(**texts):
        for name, text in texts.items():
            (tmp_path / f"{name}.csv").write_text(text)

    return write


@pytest.fixture
def rank(sprank):
    def run(*options, model="pagerank"):
        said = sprank("rank", ".", model, "--out", "out.csv", *options).err
        return pd.read_csv("out.csv").set_index("node")["score"].to_dict(), said

    return run


@pytest.fixture
def mrr(sprank):
    def run(*arguments):
        outcome = sprank("evaluate", *arguments, "--metrics", "mrr", "--json")
        return [own["mrr"] for own in json.loads(outcome.out)["models"].values()], outcome.err

    return run


@pytest.mark.parametrize(("yes", "no"), [("true", "false"), ("1", "0"), ("Yes", "No")])
def test_a_row_that_says_it_is_no_seed(files, rank, yes, no):
    files(edges=EDGES, seeds=f"query,node,is_seed\nq,a,{yes}\nq,b,{no}\n")
    scores, said = rank()
    assert scores == pytest.approx({"a": 0.540541, "x": 0.459459}, abs=2e-6)
    assert "no seeds are left out: 1" in said


@pytest.mark.slow
def test_a_request_with_a_row_that_is_no_seed(files):
    files(edges=EDGES)
    top = Ranker("pagerank", ".").top(pd.DataFrame({"node": ["a", "b"], "seed": [True, False]}))
    assert dict(top) == pytest.approx({"a": 0.540541, "x": 0.459459}, abs=2e-6)


def test_a_stored_model_keeps_its_feature_named_seed(files, rank, tmp_path):
    files(edges=EDGES, seeds="query,node,seed\nq,a,1\n")
    (tmp_path / "m.json").write_text('{"format": 1, "weights": {"restart": {"seed": 1}}}')
    assert rank(model="m.json")[0] == pytest.approx(rank()[0])


def test_the_weight_of_seeds_is_pointed_out(files, rank, tmp_path):
    files(edges=EDGES, seeds="query,node,weight\nq,a,0.9\nq,b,0.1\n")
    scores, said = rank()
    assert scores["a"] == scores["b"]
    (tmp_path / "m.json").write_text(said.partition("holds ")[2].partition("\n")[0])
    assert rank(model="m.json")[0]["a"] == pytest.approx(0.9 * 0.540541, abs=2e-6)


@pytest.mark.slow
def test_edges_to_nodes_that_the_table_lacks(files, rank, sprank):
    files(edges=EDGES + "a,y\n", nodes="node\na\nx\n", seeds="query,node\nq,a\n")
    said = sprank("rank", ".", "pagerank", "--out", "out.csv", status=2).err
    assert all(words in said for words in ("3 edges", "lacks 2 ids", "edges=drop-unknown"))
    scores, said = rank("--format", "edges=drop-unknown")
    assert scores == pytest.approx({"a": 0.540541, "x": 0.459459}, abs=2e-6)
    assert "Those edges are left out" in said
    with pytest.warns(RuntimeWarning, match="lacks 2 ids"):
        ranker = Ranker("pagerank", ".", formats={"edges": "drop-unknown"})
    assert dict(ranker.top(["a"])) == pytest.approx(scores)


@pytest.mark.parametrize("ending", ["csv", "tsv", "run"])
def test_ids_with_spaces_survive_a_ranking(sprank, mrr, tmp_path, ending):
    tables = random_tables()
    for table in tables.values():
        for name in {"query", "node", "source", "target"}.intersection(table):
            table[name] = [id + " " if id[-1] in "135" else id for id in table[name].astype(str)]
    (data := tmp_path / "data").mkdir()
    for name, table in tables.items():
        table.to_parquet(data / f"{name}.parquet")
    sprank("rank", data, "pagerank", "--out", out := tmp_path / f"out.{ending}")
    (own, of_file), _ = mrr(data, "pagerank", out)
    assert own == pytest.approx(of_file)


@pytest.mark.parametrize(
    "text",
    ["query,node,score,rank\nu1,a,1,1\nu1,b,5,2\n", "u1 Q0 a 1 0.1 t\nu1 Q0 b 2 0.5 t\n"],
)
def test_a_ranking_of_distances(files, mrr, text):
    files(labels=LABELS, run=text)
    figures, said = mrr(".", "run.csv")
    assert figures == [0.5]
    assert "rank contradicts the score in 1 row" in said
    figures, said = mrr(".", "run.csv", "--column", "rank=rank")
    assert (figures, "Warning" in said) == ([1], False)


def test_scores_do_not_grade_themselves(files, mrr, sprank):
    text = "query,node,score,target\nu1,a,0.1,1\nu1,b,0.9,0\n"
    files(both=text, copy=text + "u1,c,0.5,0\n")
    assert "grade itself" in sprank("evaluate", "--labels", "both.csv", "both.csv", status=2).err
    assert "the label is 'score', and not 'target'" in mrr("--labels", "copy.csv", "both.csv")[1]
    assert mrr("--labels", "both.csv", "both.csv", "--column", "label=target")[0] == [0.5]


@pytest.mark.parametrize("score", ["-3.4e38", "-3.4028235e+38", "3.4028235e+38"])
def test_a_padded_ranking(files, mrr, score):
    files(labels=LABELS, run="query,node,score\nu1,a,0.5\n" + f"u1,-1,{score}\n" * 2)
    figures, said = mrr(".", "run.csv")
    assert (figures, "2 rows of padding" in said) == ([1], True)


@pytest.mark.parametrize("header", ["user,item", "source,target", "userId,movieId"])
def test_the_names_that_build_takes(files, mrr, header):
    files(held=f"{header}\nu1,a\n", run=f"{header},score\nu1,x,2\nu1,a,1\n")
    assert mrr("--labels", "held.csv", "run.csv")[0] == [0.5]
    files(edges=EDGES, seeds=f"{header}\nu1,x\n", some=f"{header.split(',')[0]}\nu1\n")
    assert mrr(".", "pagerank", "--labels", "held.csv", "--queries", "some.csv")[0] == [0.5]


def test_too_many_categories_are_not_said_to_be_none(files, sprank):
    rows = "".join(f"q,{n},kind{n}\n" for n in range(10_001))
    files(nodes=f"query,node,kind\n{rows}", edges="source,target\n1,2\n")
    outcome = sprank("check", ".", "--categorical", "kind", status=2)
    assert "more than 10,000 values" in outcome.err
    assert "(0 values" not in outcome.out


@pytest.fixture
def data(tmp_path):
    return write_tables(tmp_path / "data", random_tables())


IDLE = [
    *("--column candidate=x", "--column score=x", "--column weight=x", "--column query=9"),
    *("--column seeds.node=x", "--column edges.label=x", "--format seeds=csv", "--format log=csv"),
    *("--format ranking=run", "--format queries=csv", "--format nodes=undirected"),
    *("--format edges=tsv", "--format nodes=cp1251", "--decimal ,"),
]


@pytest.mark.slow
@pytest.mark.parametrize("option", IDLE)
def test_an_option_without_effect_is_said_once(sprank, data, tmp_path, option):
    commands = ["check"], ["rank", "pagerank", "--out", tmp_path / "r.csv"], ["train", "--dry-run"]
    for name, *rest in (*commands, ["evaluate", "pagerank"]):
        outcome = sprank(name, data, *rest, *option.split())
        said = (outcome.out + outcome.err).replace("`", "")
        assert said.count(f"{option} has no effect") == 1, name


def test_a_feature_that_is_no_column(sprank, data):
    said = sprank("check", data, "--features", "typo").out
    assert "No table has the column 'typo'. Check --features." in said


def test_options_that_another_input_obeys(files, mrr):
    files(labels="q,node,y\nu1,a,1\n", run="q,node,sim\nu1,a,1\n", some="u1\n")
    options = "--column query=q --column label=y --column score=sim --format ranking=csv"
    options += " --format labels=csv --format queries=utf-8 --queries some.csv --decimal ."
    assert "no effect" not in mrr(".", "run.csv", *options.split())[1]
    assert mrr(".", "run.csv", *options.split(), "--column", "source=x")[1].count("no effect") == 1


@pytest.mark.slow
def test_an_estimators_options_serve_all_its_calls(tmp_path):
    tables = random_tables()
    tables["labels"] = tables["labels"].rename(columns={"label": "y"})
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    options = {"columns": {"label": "y"}, "formats": {"labels": "csv", "edges": "csv"}}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*no effect")
        model = SupervisedPageRank(steps=1, decimal=".", **options).fit(tmp_path)
        assert len(model.predict(nodes=tables["nodes"], edges=tables["edges"]))
    for call in (model.fit, lambda data: Queries(data, **options)):
        with pytest.warns(RuntimeWarning) as said:
            call(tables)
        assert sum("{'edges': 'csv'} has no effect" in str(w.message) for w in said) == 1


@pytest.mark.slow
def test_a_rankers_option_without_effect(files):
    files(edges=EDGES)
    with pytest.warns(RuntimeWarning, match="no labels table is read"):
        Ranker("pagerank", ".", formats={"labels": "csv"})
