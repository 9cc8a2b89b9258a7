"""Synthetic queries with graphs of their own: many as in the paper, or a single huge one."""

import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq


def write_paper_size(folder: Path) -> None:
    """Browsing graphs from `sprank simulate`, with their features as float32."""
    sizes = "--queries=1000", "--nodes=600", "--features=26", "--judged=4"
    subprocess.run(
        [sys.executable, "-m", "sprank", "simulate", f"--out={folder}", *sizes], check=True
    )
    for file in folder.rglob("*.parquet"):
        table = pq.read_table(file)
        fields = (f.with_type(pa.float32()) if f.type == pa.float64() else f for f in table.schema)
        pq.write_table(table.cast(pa.schema(fields)), file)


def write_heavy_tailed(folder: Path, nodes: int, features: int = 26, degree: int = 8) -> None:
    """Each end of an edge is drawn by a node's weight, which has a Pareto tail of index 1.5."""
    rng, ids = np.random.default_rng(0), pa.array(np.arange(nodes)).cast(pa.string())
    weights = 1 + rng.pareto(1.5, (2, nodes))
    source, target = (rng.choice(nodes, degree * nodes, p=w / w.sum()) for w in weights)
    values = rng.gamma(0.7, 1, (features, nodes)).astype(np.float32)
    tables = {
        "nodes": {"node": ids, "seed": rng.random(nodes) < 0.05}
        | {f"f{i}": column for i, column in enumerate(values)},
        "edges": {"source": ids.take(source), "target": ids.take(target)},
        "labels": {"node": ids[:100], "label": np.digitize(values[0, :100], [0.3, 1, 2])},
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, columns in tables.items():
        table = pa.table(columns)
        pq.write_table(
            table.append_column("query", pa.repeat("q", len(table))), folder / f"{name}.parquet"
        )


def write_tiny_queries(folder: Path, queries: int) -> None:
    """Each is a ring of four judged nodes with two features."""
    rng, nodes = np.random.default_rng(0), np.tile(np.arange(4), queries)
    query = {"query": np.repeat(np.arange(queries), 4)}
    tables: dict[str, dict[str, Any]] = {
        "nodes": {"node": nodes, "f": rng.random(len(nodes)), "g": rng.random(len(nodes))},
        "edges": {"source": nodes, "target": (nodes + 1) % 4},
        "labels": {"node": nodes, "label": rng.integers(3, size=len(nodes))},
    }
    folder.mkdir()
    for name, columns in tables.items():
        pq.write_table(pa.table(query | columns), folder / f"{name}.parquet")
