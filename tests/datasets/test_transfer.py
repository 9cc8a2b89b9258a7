"""The bytes that it takes to bring data to the workers."""

import uuid

import numpy as np
import pandas as pd
import pytest

from sprank.datasets.catalog import survey
from sprank.datasets.loading import load, shard_specs
from sprank.datasets.request import DataRequest
from sprank.tables import discovery
from sprank.tables.source import Source
from sprank.workers.seam import InProcess
from tests.data import write_tables

ONE_EDGE = "source,target|a,b"


def wide_nodes(rows, features):
    rng, at = np.random.default_rng(0), np.arange(rows)
    ids = {"query": np.char.mod("q%06d", at // 100), "node": np.char.mod("page/%d", at)}
    return pd.DataFrame(ids | {f"f{i}": rng.random(rows, "f4") for i in range(features)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "features", "group", "parts", "shards"),
    [
        pytest.param(100, 3, 100, 1, 1, id="smaller than the first read of a footer"),
        pytest.param(200_000, 3, 200_000, 1, 1, id="one row group"),
        pytest.param(200_000, 20, 20_000, 1, 1, id="ten row groups"),
        pytest.param(200_000, 20, 10_000, 10, 1, id="in parts"),
        pytest.param(200_000, 20, 10_000, 20, 4, id="in parts on several workers"),
        pytest.param(20_000, 30, 100, 20, 4, id="in parts with a large footer"),
    ],
)
def test_each_reading_fetches_a_remote_parquet_file_once(
    bucket, proxy, tmp_path, monkeypatch, rows, features, group, parts, shards
):
    if parts > 1:
        monkeypatch.setattr(discovery, "WHOLE_FILE_BYTES", 0)
        monkeypatch.setattr(discovery, "PART_ROWS", rows // parts)
    key = f"{uuid.uuid4().hex}/nodes.parquet"
    bucket.write(key, content := wide_nodes(rows, features).to_parquet(row_group_size=group))
    source = Source(write_tables(tmp_path, {"edges": ONE_EDGE}), nodes=proxy.uri(key))
    catalog = survey(DataRequest.of(source, {}, labels=False), InProcess())
    assert len(catalog.request.parts) == parts + 1
    first = sum(proxy.sent)
    loaded = [load(spec)[0] for spec in shard_specs(catalog, shards)]
    assert sum(len(batch.nodes) for shard in loaded for batch in shard) == rows
    assert len(content) / 2 < first <= 1.2 * len(content)
    assert sum(proxy.sent) - first <= 1.2 * len(content)
