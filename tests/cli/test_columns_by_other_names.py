"""Columns that say "no", hold times or grade a ranking, under their less usual names and values."""

import pandas as pd
import pytest

from sprank import Ranker, SupervisedPageRank, from_interactions
from tests.data import write_random, write_tables

PAIRS = {"user": ["u1", "u2", "u2", "u1"], "item": ["a", "a", "b", "b"]}
EDGES = pd.DataFrame({"source": list("abxy"), "target": list("xyab")})


@pytest.mark.parametrize(
    ("name", "values"),
    [
        *((name, [1, 1, 1, 0]) for name in ("rel", "target", "label:float")),
        ("label", ["positive", "Positive", "positive", "negative"]),
        ("label", ["yes", "yes", "maybe", "no"]),
    ],
)
def test_an_interaction_that_says_no_is_no_seed(name, values):
    with pytest.warns(RuntimeWarning, match="Dropped 1 row"):
        seeds = from_interactions(pd.DataFrame(PAIRS | {name: values}), hide=0)["all"]["seeds"]
    assert seeds["query"].to_pylist() == ["u1", "u2", "u2"]


@pytest.mark.parametrize(
    ("name", "first"),
    [("ts_ms", 1_700_000_000_000), ("when", 890_000_000.5), ("t_dat", "2020-09-22")],
)
def test_a_column_of_times_is_pointed_out_whatever_its_name(name, first):
    with pytest.warns(RuntimeWarning, match=f"'{name}' looks like a time"):
        from_interactions(pd.DataFrame(PAIRS | {name: first}), hide=0)


@pytest.mark.parametrize("word", ["Peña", "Zoë", "£"])
def test_one_accent_is_read_as_windows_1252(tmp_path, word):
    (tmp_path / "log.csv").write_text(f"user,item\nu1,a\nu2,{word}\n", "cp1252")
    with pytest.warns(RuntimeWarning, match="read as Windows-1252"):
        nodes = from_interactions(tmp_path / "log.csv", hide=0)["all"]["nodes"]
    assert word in nodes["node"].to_pylist()


@pytest.mark.slow
@pytest.mark.parametrize("values", [[42, 0], [True, True]])
def test_a_networks_seed_column_stays_a_feature(sprank, tmp_path, values):
    seeds = pd.DataFrame({"query": "q", "node": ["a", "b"], "seed": values})
    out = sprank("check", write_tables(tmp_path, {"edges": EDGES, "seeds": seeds})).out
    assert any(line.split() == ["seed", "features", "seed"] for line in out.splitlines()), out
    assert len(SupervisedPageRank.load("pagerank").predict(edges=EDGES, seeds=seeds)) == 4
    assert len(Ranker("pagerank", {"edges": EDGES}).top(seeds)) == 4


@pytest.mark.slow
def test_a_request_takes_the_flags_that_a_table_does():
    seeds = pd.DataFrame({"query": "q", "node": ["a", "b"], "seed": ["yes", "No"]})
    found = dict(Ranker("pagerank", {"edges": EDGES}).top(seeds))
    assert found == pytest.approx({"a": 0.540541, "x": 0.459459}, abs=1e-6)


def test_a_copy_of_the_labels_does_not_grade_itself(sprank, tmp_path):
    rows = "query,node,score,target|u1,a,0.1,1|u1,b,0.9,0"
    write_tables(tmp_path, {"one": rows, "copy": rows})
    command = "evaluate", "--labels", tmp_path / "one.csv", tmp_path / "copy.csv"
    assert "would grade itself" in sprank(*command, status=2).err
    assert "0.5000" in sprank(*command, "--column", "label=target", "--metrics", "mrr").out


def test_a_margin_for_a_grade_that_no_label_has_is_warned_of(sprank, tmp_path):
    data, margin = write_random(tmp_path / "data"), ("--margin", "0.01,9:2=0.5,2:0=0.1")
    for command in (
        ["evaluate", data, "pagerank"],
        ["train", data, "--out", tmp_path / "r", "--steps", 1],
    ):
        assert sprank(*command, *margin).err.count("which no label has") == 1


def test_rank_needs_no_labels_that_it_does_not_read(sprank, tmp_path):
    data, out = write_random(tmp_path / "data"), tmp_path / "scores.csv"
    assert "no effect" in sprank("rank", data, "pagerank", "--out", out, "--labels", "absent").err
