"""Small synthetic data sets, and a plain dense statement of the model to check against."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from sprank.datasets.dataset import Placement, open_dataset
from sprank.model import Model
from sprank.tables.source import Source

TABLES = ("nodes", "edges", "labels")


def random_tables(seed=0, queries=12, nodes=30, degree=2.0, features=3, edge_features=1):
    """Graphs with dangling nodes, self-loops and parallel edges; grades follow the features."""
    rng = np.random.default_rng(seed)
    parts = {name: [] for name in TABLES}
    for number in range(queries):
        size = int(rng.integers(max(2, nodes // 2), nodes + 1))
        query, ids = f"q{number}", np.array([f"n{i}" for i in range(size)])
        values = rng.gamma(1, 1, (features, size)).astype("f4")
        seeds = (rng.random(size) < 0.4) | (np.arange(size) == 0)
        columns = {f"f{i}": column for i, column in enumerate(values)}
        parts["nodes"].append({"query": query, "node": ids, "seed": seeds, **columns})
        count = int(size * degree)
        source, target = rng.integers(0, max(1, size * 4 // 5), count), rng.integers(0, size, count)
        columns = {f"e{i}": rng.random(count).astype("f4") for i in range(edge_features)}
        parts["edges"].append(
            {"query": query, "source": ids[source], "target": ids[target], **columns}
        )
        judged = rng.permutation(size)[: max(2, size * 2 // 3)]
        merit = values[:1, judged].sum(0) + rng.normal(0, 0.3, len(judged))
        grades = np.digitize(merit, [0.5, 1, 2])
        parts["labels"].append({"query": query, "node": ids[judged], "label": grades})
    return {n: pd.concat(map(pd.DataFrame, rows), ignore_index=True) for n, rows in parts.items()}


def write_tables(folder, tables, ending="parquet"):
    """Write frames, or CSV given as text with `|` between its lines."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        if isinstance(table, str):
            (folder / f"{name}.csv").write_text(table.replace("|", "\n") + "\n")
        elif ending == "parquet":
            table.to_parquet(folder / f"{name}.parquet", index=False)
        else:
            table.to_csv(folder / f"{name}.csv", index=False)
    return folder


def write_random(folder, **options):
    return write_tables(folder, random_tables(**options))


def write_model(path, **content):
    Path(path).write_text(json.dumps({"format": 1, **content}))
    return path


def source_of(tables):
    return Source(**{name: pa.table(frame) for name, frame in tables.items()})


def loaded(tables, labels=True):
    return open_dataset(source_of(tables), Placement(), {}, labels)


def random_model(seed, link="linear", stay=False, least=0.2):
    """A model for the features of `random_tables`."""
    rng = np.random.default_rng(seed)
    blocks = ["restart", "source", "target", "edge"] + (["stay"] if stay else [])
    names = dict.fromkeys(blocks, ("f0", "f1", "f2")) | {"edge": ("e0",)}
    weights = {block: {name: rng.uniform(least, 1) for name in names[block]} for block in blocks}
    scaling = {"node": {"f1": {"offset": -0.5, "scale": 2.0}}, "edge": {"e0": {"scale": 0.5}}}
    return Model(link=link, weights=weights, scaling=scaling, power=1.3 if stay else 1.0)


def dense_scores(tables, model):
    """Each node's score, in the order of the nodes table, from one dense solve per query."""
    nodes, edges, scores = tables["nodes"], tables["edges"], []
    a, weights = model.restart_prob, model.weights
    link = np.exp if model.link == "exp" else lambda x: np.maximum(x, 0)

    def dot(block, rows):
        total = np.zeros(len(rows))
        for name, weight in weights.get(block, {}).items():
            rule = model.scale_of("edge" if block == "edge" else "node", name)
            total += weight * (rows[name].to_numpy(float) - rule.offset) / rule.scale
        return total

    for query, rows in nodes.groupby("query"):
        links, index = edges[edges["query"] == query], pd.Index(rows["node"])
        i, j = index.get_indexer(links["source"]), index.get_indexer(links["target"])
        restart = link(dot("restart", rows)) * rows["seed"].to_numpy()
        restart = restart if restart.sum() > 0 else rows["seed"].to_numpy(float)
        restart /= restart.sum() or 1
        strengths = link(dot("source", rows)[i] + dot("target", rows)[j] + dot("edge", links))
        matrix = np.zeros((len(rows), len(rows)))
        np.add.at(matrix, (i, j), strengths if {"source", "target", "edge"} & set(weights) else 1)
        odds = (1 - a) / a * np.exp(dot("pass", rows))
        go = np.minimum(odds / (1 + odds), 0.99 if "pass" in weights else 1)
        step = np.array([row / row.sum() if row.sum() > 0 else row for row in matrix]).T * go
        pi = np.linalg.solve(np.eye(len(rows)) - step, restart)
        if model.hops:
            pi = sum(
                c * np.linalg.matrix_power(step, k) @ restart for k, c in enumerate(model.hops)
            )
        pi = np.maximum(pi, 0) / (pi.sum() or 1) + model.floor / len(rows)
        score = pi**model.power * np.exp(dot("stay", rows))
        scores.append(pd.Series(score / (score.sum() or 1), rows.index))
    return pd.concat(scores).sort_index()
