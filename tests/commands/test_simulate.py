import json
import re
from collections import defaultdict
from pathlib import Path

import networkx as nx
import numpy as np
import pyarrow.dataset
import pytest

from sprank.commands import simulate as simulation
from sprank.model import Model

DATA = Path(__file__).parents[2] / "data"
SMALL = ("--queries", 30, "--nodes", 40)


def rows(folder, name):
    """A table's rows, whether it is one file or a folder of parts, in either format."""
    (path,) = folder.glob(f"{name}*")
    is_csv = path.suffix == ".csv" or any(path.glob("*.csv"))
    table = pyarrow.dataset.dataset(path, format="csv" if is_csv else "parquet").to_table()
    return sorted(table.to_pylist(), key=lambda row: [str(cell) for cell in row.values()][:3])


def graphs_in(folder):
    graphs = defaultdict(nx.DiGraph)
    for row in rows(folder, "nodes"):
        graphs[row["query"]].add_node(row["node"], **row)
    for row in rows(folder, "edges"):
        graphs[row["query"]].add_edge(row["source"], row["target"], **row)
    return graphs


def seeds_of(graph):
    return [node for node, is_seed in graph.nodes(data="seed") if is_seed]


def walk(graph, weights):
    """The paper's model, by networkx."""

    def weigh(block, node):
        return sum(weight * graph.nodes[node][name] for name, weight in weights[block].items())

    for source, target, edge in graph.edges(data=True):
        edge["weight"] = weigh("source", source) + weigh("target", target)
    restarts = {seed: weigh("restart", seed) for seed in seeds_of(graph)}
    return nx.pagerank(graph, personalization=restarts, tol=1e-12, max_iter=1000)


@pytest.mark.slow
def test_the_seed_fixes_the_data_in_either_format(sprank, tmp_path):
    variants = {"plain": [], "csv": ["--format", "csv", "--log"], "other": ["--seed", 1]}
    for name, options in variants.items():
        sprank("simulate", *SMALL, "--out", tmp_path / name, *options)
    for table in ("nodes", "edges", "labels"):
        plain, csv, other = (rows(tmp_path / name, table) for name in variants)
        assert plain == csv != other


@pytest.mark.slow
def test_graphs_look_like_browsing(sprank, tmp_path):
    sprank("simulate", "--queries", 100, "--nodes", 80, "--features", 3, "--out", tmp_path)
    graphs = list(graphs_in(tmp_path).values())
    sizes = [len(graph) for graph in graphs]
    assert len(graphs) == 100
    assert np.mean(sizes) == pytest.approx(80, rel=0.2)
    assert max(sizes) > 5 * min(sizes)
    assert np.mean([not nx.is_directed_acyclic_graph(graph) for graph in graphs]) > 0.9
    assert np.mean([0 in dict(graph.out_degree).values() for graph in graphs]) > 0.9
    for graph in graphs:
        assert len(seeds_of(graph)) >= 3
        assert len(nx.multi_source_dijkstra_path_length(graph, seeds_of(graph))) == len(graph)


@pytest.mark.slow
def test_without_noise_grades_are_fifths_of_the_best_planted_score(sprank, tmp_path):
    sprank("simulate", *SMALL, "--judged", 6, "--noise", 0, "--out", tmp_path)
    weights = json.loads((tmp_path / "planted.json").read_text())["weights"]
    labels = rows(tmp_path, "labels")
    assert {row["label"] for row in labels} == {0, 1, 2, 3, 4}
    for query, graph in graphs_in(tmp_path).items():
        grades = {row["node"]: row["label"] for row in labels if row["query"] == query}
        scores = walk(graph, weights)
        best = max(scores[node] for node in grades)
        assert len(grades) == min(6, len(graph))
        assert grades == {node: min(int(5 * scores[node] / best), 4) for node in grades}


@pytest.mark.slow
@pytest.mark.parametrize("file_type", ["parquet", "csv"])
@pytest.mark.parametrize("in_parts", [False, True])
def test_build_makes_the_same_tables_from_the_log(
    sprank, tmp_path, monkeypatch, file_type, in_parts
):
    if in_parts:
        monkeypatch.setattr(simulation, "_PART_CELLS", 25_000)
    made, built = tmp_path / "made", tmp_path / "built"
    sprank("simulate", *SMALL, "--log", "--format", file_type, "--out", made)
    log, features, labels = (next(made.glob(f"{name}*")) for name in ("log", "features", "labels"))
    outcome = sprank("build", log, "--features", features, "--labels", labels, "--out", built)
    assert log.is_dir() == in_parts
    assert "Warning" not in outcome.err
    assert len(graphs_in(made)) == 30
    for table in ("nodes", "edges", "labels"):
        assert rows(built, table) == rows(made, table)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_training_finds_weights_as_good_as_the_planted_ones(sprank, tmp_path, seed):
    data, run = tmp_path / "data", tmp_path / "run"
    sprank("simulate", "--queries=150", "--nodes=30", "--features=4", "--seed", seed, "--out", data)
    sprank("train", data, "--out", run, "--workers", 0)
    models = "pagerank", str(data / "planted.json"), str(run)
    held_out = json.loads(sprank("evaluate", data, *models, "--json", "--workers", 0).out)["models"]
    for metric in ("ndcg@3", "ndcg@5", "ndcg@10"):
        classical, planted, learned = (held_out[model][metric] for model in models)
        assert learned > planted - 0.02
        assert planted > classical + 0.05


@pytest.mark.slow
def test_the_example_is_what_its_command_makes(sprank, tmp_path):
    command = re.search(r"sprank (simulate .*) --out", (DATA / "README.md").read_text())[1]
    sprank(*command.split(), "--out", tmp_path)
    example = DATA / "example"
    for table in ("nodes", "edges", "labels"):
        assert rows(tmp_path, table) == [pytest.approx(r, abs=0.002) for r in rows(example, table)]
    made, kept = (Model.load(folder / "planted.json").weights for folder in (tmp_path, example))
    assert made == {block: pytest.approx(weights, abs=0.002) for block, weights in kept.items()}


@pytest.mark.slow
def test_the_smallest_data_set(sprank, tmp_path):
    options = [word for name in ("queries", "nodes", "features") for word in (f"--{name}", 1)]
    sprank("simulate", *options, "--judged", 1, "--log", "--out", tmp_path)
    assert [row["label"] for row in rows(tmp_path, "labels")] == [4]


def test_existing_data_is_never_replaced(sprank, tmp_path):
    (tmp_path / "planted.json").write_text("mine")
    assert "planted.json exists" in sprank("simulate", "--out", tmp_path, status=2).err
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    "option",
    [
        "--queries=0",
        "--noise=-1",
        "--noise=nan",
        "--seed=-1",
        "--nodes=999999999",
        "--features=99999",
    ],
)
def test_bad_settings_are_refused(sprank, tmp_path, option):
    assert option.partition("=")[0] in sprank("simulate", option, "--out", tmp_path, status=2).err
