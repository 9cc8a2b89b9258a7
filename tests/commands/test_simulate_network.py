import json
import re
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from sprank.commands.simulate.network import Communities
from sprank.model import Model

DATA = Path(__file__).parents[2] / "data"
NETWORK = "simulate", "--shape", "network"


def test_without_noise_the_labels_are_the_planted_walks_best(sprank, tmp_path):
    sprank(*NETWORK, "--nodes", 300, "--queries", 12, "--noise", 0, "--out", tmp_path)
    nodes, edges, seeds, labels = (
        pd.read_parquet(tmp_path / f"{name}.parquet")
        for name in ("nodes", "edges", "seeds", "labels")
    )
    planted = Model.load(tmp_path / "planted.json").weights
    quality = edges["target"].map(nodes.set_index("node")["quality"])
    edges["weight"] = quality * planted["target"]["quality"]
    edges["weight"] += edges["similarity"] * planted["edge"]["similarity"]
    graph = nx.from_pandas_edgelist(edges, edge_attr="weight", create_using=nx.DiGraph)
    assert (len(graph), graph.size(), nx.number_of_selfloops(graph)) == (300, len(edges), 0)
    assert labels.groupby("query").size().tolist() == [10] * 12
    for query, own in seeds.groupby("query"):
        restarts = own.set_index("node")["match"].to_dict()
        scores = pd.Series(nx.pagerank(graph, personalization=restarts, tol=1e-10, max_iter=500))
        scores = scores.drop(own["node"])
        relevant = labels["node"][labels["query"] == query]
        assert scores[relevant].min() > 0.8 * scores.nlargest(10).min()


def test_there_are_communities_and_hubs():
    rng = np.random.default_rng(0)
    communities = Communities.random(5000, rng)
    source, target = communities.links(8, rng)
    groups = np.split(communities.nodes, communities.starts[1:-1])
    assert nx.community.modularity(nx.Graph(zip(source, target, strict=True)), groups) > 0.7
    assert 5 < len(source) / 5000 <= 8
    degrees = np.bincount(np.append(source, target))
    assert degrees.max() > 10 * np.median(degrees)


@pytest.mark.slow
def test_training_beats_pagerank_on_the_example(sprank, tmp_path):
    sprank("train", DATA / "network", "--out", tmp_path, "--method", "lbfgs")
    summary = json.loads((tmp_path / "metrics.json").read_text())
    test = summary["tests"]["learned"]["ndcg@10"]
    assert test["difference"] > 0.15
    assert test["p"] < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", ["network", "shop"])
def test_the_examples_are_what_their_commands_make(sprank, tmp_path, name):
    command = re.search(
        rf"sprank (simulate .*) --out data/{name}", (DATA / "README.md").read_text()
    )
    sprank(*command[1].split(), "--out", tmp_path)
    assert {f.name for f in tmp_path.iterdir()} == {f.name for f in (DATA / name).iterdir()}
    for file in tmp_path.glob("*.csv"):
        kept = pd.read_csv(DATA / name / file.name)
        pd.testing.assert_frame_equal(pd.read_csv(file), kept, atol=0.002)


def test_the_smallest_network(sprank, tmp_path):
    options = [word for name in ("queries", "degree", "features") for word in (f"--{name}", 1)]
    assert "10 edges" in sprank(*NETWORK, *options, "--nodes", 10, "--out", tmp_path).out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--degree 3", "--degree does not go with --shape browsing"),
        ("--shape network --log", "--log does not go"),
        ("--shape interactions --judged 3", "--judged does not go"),
        ("--shape network --nodes 9", "--nodes must be between"),
        ("--shape network --nodes 20 --degree 20", "--degree must be between 1 and 19"),
        ("--shape network --noise nan", "--noise must be between"),
    ],
)
def test_bad_settings_are_refused(sprank, tmp_path, flags, cause):
    assert cause in sprank("simulate", *flags.split(), "--out", tmp_path, status=2).err
    assert not list(tmp_path.iterdir())
