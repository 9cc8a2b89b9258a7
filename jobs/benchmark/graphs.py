"""Synthetic graphs that no browsing makes: one of a million nodes, with heavy-tailed degrees."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq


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
