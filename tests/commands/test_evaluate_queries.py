"""Which queries `evaluate` measures, and that it says so."""

import json
import re

import ir_measures
import numpy as np
import pandas as pd
import pytest

from tests.data import random_model, random_tables, write_tables
from tests.networks import network_model, open_pairs, random_network

MEASURES = {
    "ndcg@10": "nDCG@10",
    "ndcg": "nDCG",
    "recall@5": "R@5",
    "precision@3": "P@3",
    "hit@2": "Success@2",
    "mrr": "RR",
    "map": "AP",
}
REGRADED = {
    "doubled": lambda grades: 2 * grades,
    "raised": lambda grades: grades + 1,
    "binary": lambda grades: 1 * (grades > 1),
}
QUICK = "--method", "lbfgs", "--steps", 2


def random_labels(tables, seed, queries):
    """Of 0 or more, on candidates."""
    pairs = open_pairs(tables) if "seeds" in tables else tables["nodes"]
    pairs = pairs.loc[pairs["query"].isin(queries), ["query", "node"]]
    labels = pairs.sample(frac=0.3, random_state=seed)
    return labels.assign(label=np.random.default_rng(seed).integers(0, 4, len(labels)))


@pytest.fixture
def evaluate(sprank, tmp_path):
    """The summary, the count in the printed table, and the notices."""

    def run(data, model, labels, *flags):
        labels.to_csv(file := tmp_path / "given.csv", index=False)
        command = "evaluate", data, model, "--labels", file, "--unjudged", "zero", *flags
        printed, outcome = sprank(*command).out, sprank(*command, "--json")
        summary, count = json.loads(outcome.out), int(re.match(r"On (\d+) quer", printed)[1])
        assert summary["queries_with_labels"] == count
        return summary["models"][str(model)], count, outcome.err

    return run


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("network", [False, True])
@pytest.mark.parametrize("case", ["model file", "own labels", "new labels", "listed", "all"])
def test_a_model_equals_ir_measures_on_its_ranking_over_the_queries_counted(
    sprank, evaluate, tmp_path, seed, network, case
):
    tables = random_network(seed, queries=20) if network else random_tables(seed, queries=20)
    queries = [f"q{number}" for number in range(20)]
    labels = tables["labels"] = random_labels(tables, seed, queries[3:])
    data, model, flags = write_tables(tmp_path / "data", tables), tmp_path / "run", []
    nothing_ranked = pd.DataFrame({"query": ["new1", "new2"], "node": "n0", "label": 1})
    if case == "model file":
        model = tmp_path / "m.json"
        (network_model(seed) if network else random_model(seed)).save(model)
    else:
        sprank("train", data, "--out", model, *QUICK, "--test-share", 0.4)
    if case in ("new labels", "listed", "all"):
        labels = pd.concat([random_labels(tables, seed + 100, queries[:-3]), nothing_ranked])
    used = set(labels["query"])
    if case == "own labels":
        used &= set(pd.read_parquet(model / "queries.parquet").query("held_out")["query"])
    elif case == "listed":
        used &= {"new1", *queries[::2]}
        (tmp_path / "list.txt").write_text("\n".join(["new1", *queries[::2]]))
        flags = ["--queries", tmp_path / "list.txt"]
    elif case == "all":
        flags = ["--queries", "all"]

    means, count, _ = evaluate(data, model, labels, "--metrics", ",".join(MEASURES), *flags)
    sprank("rank", data, model, "--out", tmp_path / "scores.run")
    run = list(ir_measures.read_trec_run(str(tmp_path / "scores.run")))
    qrels = [ir_measures.Qrel(*row) for row in labels.to_numpy() if row[0] in used]
    assert count == len(used)
    for own, name in MEASURES.items():
        values = ir_measures.iter_calc([ir_measures.parse_measure(name)], qrels, run)
        assert means[own] == pytest.approx(sum(value.value for value in values) / count), own


@pytest.fixture(params=["graphs", "network"])
def trained(request, sprank, tmp_path):
    """Its tables, data and run. Five of twenty queries are held out."""
    tables = random_network(queries=20) if request.param == "network" else random_tables(queries=20)
    tables["labels"] = random_labels(tables, 0, [f"q{number}" for number in range(20)])
    data, run = write_tables(tmp_path / "data", tables), tmp_path / "run"
    sprank("train", data, "--out", run, *QUICK, "--test-share", 0.25)
    return tables, data, run


@pytest.mark.slow
def test_new_labels_are_measured_whole_without_a_warning(evaluate, trained):
    tables, data, run = trained
    labels = random_labels(tables, 1, tables["labels"]["query"])
    _, count, said = evaluate(data, run, labels)
    assert count == labels["query"].nunique() > 15
    assert "training queries" not in said
    assert "its split is not used" in said


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", ["reordered", "one edit", "no zeros", "halved", "extended", *REGRADED]
)
def test_a_runs_own_labels_are_known_in_other_forms(evaluate, trained, change):
    tables, data, run = trained
    labels, more = tables["labels"], random_labels(tables, 1, tables["labels"]["query"])
    labels = {
        "reordered": labels[::-1],
        **{name: labels.assign(label=new(labels["label"])) for name, new in REGRADED.items()},
        "one edit": labels.assign(label=[9, *labels["label"][1:]]),
        "no zeros": labels.query("label > 0"),
        "halved": labels[::2],
        "extended": pd.concat([labels, more]).drop_duplicates(["query", "node"]),
    }[change]
    held_out = pd.read_parquet(run / "queries.parquet").query("held_out")["query"]
    assert evaluate(data, run, labels)[1] == held_out.isin(labels["query"]).sum()


@pytest.mark.slow
def test_training_queries_among_new_labels_are_counted(evaluate, trained):
    tables, data, run = trained
    labels = tables["labels"]
    training = pd.read_parquet(run / "queries.parquet").query("not held_out")["query"]
    other = random_labels(tables, 1, labels["query"])
    mixed = pd.concat(
        [labels[labels["query"].isin(training[:2])], other.query("query not in @training[:2]")]
    )
    _, count, said = evaluate(data, run, mixed)
    assert count == mixed["query"].nunique()
    assert "Warning: 2 of these are training queries" in said


@pytest.mark.slow
def test_other_grades_of_the_same_nodes_are_new_labels(evaluate, trained):
    tables, data, run = trained
    labels = tables["labels"].assign(
        label=np.random.default_rng(0).permutation(tables["labels"]["label"])
    )
    assert evaluate(data, run, labels)[1] == labels["query"].nunique()


@pytest.mark.slow
def test_labels_of_training_queries_alone_are_named_as_such(sprank, trained, tmp_path):
    tables, data, run = trained
    training = pd.read_parquet(run / "queries.parquet").query("not held_out")[["query"]]
    tables["labels"].merge(training).to_csv(tmp_path / "own.csv", index=False)
    said = sprank("evaluate", data, run, "--labels", tmp_path / "own.csv", status=2).err
    assert "All the labelled queries are training queries" in said


@pytest.mark.slow
def test_an_earlier_releases_run_keeps_its_split_only_on_its_own_graphs(sprank, tmp_path, evaluate):
    tables, run = random_network(queries=20), tmp_path / "run"
    tables["labels"] = random_labels(tables, 0, tables["seeds"]["query"])
    sprank("train", write_tables(tmp_path / "data", tables), "--out", run, *QUICK)
    for name in ("checksums.json", "training_labels.parquet"):
        (run / name).unlink()
    assert evaluate(tmp_path / "data", run, tables["labels"])[1] == 4
    seeds = tables["seeds"]
    tables["seeds"] = seeds.drop(seeds.index[seeds.duplicated("query")][:2])
    _, count, said = evaluate(write_tables(tmp_path / "later", tables), run, tables["labels"])
    assert count == 20
    assert "did not record its labels" in said


@pytest.mark.parametrize(
    ("queries", "recall"), [(None, 1), ("all", 0.25), ("u1\nu2\nu3\nu4", 0.25)]
)
def test_labelled_queries_that_are_asked_for_count_though_no_ranking_has_them(
    sprank, tmp_path, queries, recall
):
    labels, ranking, listed = (tmp_path / name for name in ("labels.csv", "r.csv", "list.txt"))
    labels.write_text("query,node\nu1,a\nu2,b\nu3,c\nu4,d\n")
    ranking.write_text("query,node,score\nu1,a,0.9\n")
    listed.write_text(queries or "")
    flags = ["--queries", "all" if queries == "all" else listed] if queries else []
    said = sprank("evaluate", labels, ranking, "--metrics", "recall@5", "--json", *flags)
    summary = json.loads(said.out)
    assert summary["models"][str(ranking)]["recall@5"] == recall
    assert summary["queries"] == 1 / recall
    assert "3 labelled queries" in said.err


@pytest.mark.slow
def test_train_counts_only_the_queries_behind_its_figures(sprank, tmp_path):
    tables = random_network(queries=40)
    tables["labels"] = random_labels(tables, 0, [f"q{number}" for number in range(0, 40, 2)])
    tables["labels"]["label"] = 1
    run = tmp_path / "run"
    said = sprank("train", write_tables(tmp_path / "data", tables), "--out", run, *QUICK)
    split = pd.read_parquet(run / "queries.parquet").merge(tables["labels"][["query"]])
    trained, held_out = split.groupby("held_out")["query"].nunique()
    assert 0 < held_out < 8
    assert f"Training on {trained} of 40 queries" in said.err
    assert f"On {held_out} queries held out" in said.out
