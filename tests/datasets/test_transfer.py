"""The bytes that it takes to bring data to the workers."""

import pickle
import uuid
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sprank import threads
from sprank.datasets import loading
from sprank.datasets.catalog import survey
from sprank.datasets.dataset import load_dataset
from sprank.datasets.fingerprint import fingerprint
from sprank.datasets.loading import load, shard_specs
from sprank.datasets.request import DataRequest
from sprank.problems import merged
from sprank.tables import discovery
from sprank.tables.source import Selection, Source
from sprank.workers.seam import InProcess
from tests.data import random_tables, write_tables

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


@dataclass
class Pickling(InProcess):
    """Each item travels alone, as it does to an actor."""

    count: int
    sent: int = 0

    def map(self, function, items):
        return super().map(function, self._received(items))

    def hold(self, function, items, *common):
        return super().hold(function, self._received(items), *common)

    def _received(self, items):
        packed = [pickle.dumps(item, pickle.HIGHEST_PROTOCOL) for item in items]
        self.sent += sum(map(len, packed))
        return list(map(pickle.loads, packed))


def outcome(tables, workers, **options):
    selections = dict.fromkeys(("nodes", "edges"), Selection(frames=True))
    request = DataRequest.of(Source(**tables, **options), selections, labels=True)
    catalog = survey(request, workers)
    with load_dataset(catalog, workers) as dataset:
        problems = merged([*catalog.problems, *dataset.problems])
        return fingerprint(dataset), problems, catalog.notices, catalog.guesses


def as_arrow(frames):
    return {kind: pa.table(frame) for kind, frame in frames.items()}


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["sorted", "shuffled", "with categories"])
def test_frames_are_sent_once_to_64_workers(shape):
    frames = random_tables(queries=128, nodes=800, features=8)
    if shape == "shuffled":
        frames = {k: f.sample(frac=1, random_state=0, ignore_index=True) for k, f in frames.items()}
    if shape == "with categories":
        kinds = np.random.default_rng(0).integers(50, size=len(frames["nodes"]))
        frames["nodes"]["kind"] = pd.Categorical(kinds)
    tables, workers = as_arrow(frames), Pickling(64)
    assert outcome(tables, workers) == outcome(tables, InProcess())
    assert workers.sent < 1.2 * sum(table.nbytes for table in tables.values())


@pytest.mark.parametrize("edges", ["own", "shared", "undirected", "none", "in a file"])
@pytest.mark.parametrize("queries", [None, ("q1", "q3", "q4")])
def test_cut_frames_load_as_whole_ones_do_with_the_same_faults(tmp_path, edges, queries):
    frames = random_tables(queries=6)
    frames["nodes"].loc[100, "f0"] = np.nan
    frames["nodes"].loc[31, "node"] = None
    frames["labels"].loc[0, "query"] = "only here"
    frames["labels"] = frames["labels"].query("query != 'q3'").reset_index(drop=True)
    tables = {
        kind: pa.Table.from_batches(table.to_batches(17))
        for kind, table in as_arrow(frames).items()
    }
    tables["edges"] = {
        "shared": tables["edges"].drop_columns("query"),
        "none": tables["edges"][:0],
        "in a file": write_tables(tmp_path, frames) / "edges.parquet",
    }.get(edges, tables["edges"])
    formats = {"edges": "undirected"} if edges == "undirected" else {}
    cut = outcome(tables, Pickling(4), queries=queries, formats=formats)
    assert cut == outcome(tables, InProcess(), queries=queries, formats=formats)
    assert {"row 101: 'nan'", "row 101"} & {problem.example for problem in cut[1]}


def test_batches_that_are_built_side_by_side_are_the_same(monkeypatch):
    monkeypatch.setattr(loading, "_BATCH_ROWS", 50)
    frames = random_tables(queries=40)
    frames["edges"].loc[::90, "target"] = "unknown"
    with threads.using(3):
        together = outcome(as_arrow(frames), InProcess())
    assert together == outcome(as_arrow(frames), InProcess())
