"""Logs with one header give the same columns, so one night's model ranks another's build."""

from itertools import product

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

START = 1_700_000_000
SHAPES = ["events", "visits", "impressions", "interactions", "links", "links --undirected"]
NIGHTS = ["flat", "varied", "both ways", "empty"]


def night(shape, kind, seed):
    """Synthetic. A flat night has no repeat, no reply, one time and one value of `stars`."""
    rng, at = np.random.default_rng(seed), np.arange(120)
    pairs = rng.integers(0, 20, (120, 2))
    if kind in ("flat", "both ways"):
        pairs = rng.permutation(np.argwhere(np.triu(np.ones((20, 20)), 1)))[:120]
    if kind == "both ways":
        pairs[60:] = pairs[:60, ::-1]
    searches = {"query": at // 12, "session": at // 4, "node": pairs[:, 1], "position": at % 4 + 1}
    columns = {
        "events": {"user": at // 4, "query": np.where(at % 4, "", at // 12), "node": pairs[:, 1]},
        "visits": searches,
        "impressions": searches | {"clicked": rng.integers(0, 2, 120)},
        "interactions": {"user": pairs[:, 0], "item": pairs[:, 1]},
        "links": {"source": pairs[:, 0], "target": pairs[:, 1]},
    }
    rows = pd.DataFrame(columns[shape] | {"time": START + at, "stars": rng.integers(1, 6, 120)})
    if kind == "flat":
        return rows.assign(time=START, stars=3, remark=None)
    if kind == "empty":
        return rows.assign(time=START + at if shape == "events" else None, stars=None, remark=None)
    return rows.assign(remark=None)


@pytest.fixture
def built(sprank, tmp_path):
    """The folders to train on and to rank."""

    def run(options, kind, seed=0, **columns):
        shape, folder = options.split()[0], tmp_path / f"{kind}{seed}"
        rows, more = night(shape, kind, seed).assign(**columns), []
        rows.to_csv(log := tmp_path / "log.csv", index=False)
        if shape in ("events", "visits"):
            judged = product(range(10), range(20))
            labels = pd.DataFrame(judged, columns=["query", "node"]).eval("label = node % 3")
            labels.to_csv(tmp_path / "labels.csv", index=False)
            more = ["--labels", tmp_path / "labels.csv"]
        sprank("build", log, "--out", folder, "--shape", *options.split(), *more)
        return (folder / "train", folder / "all") if (folder / "all").exists() else (folder, folder)

    return run


def schemas(folder):
    return {file.name: pq.read_schema(file) for file in folder.glob("[nes][ode]*.parquet")}


@pytest.mark.slow
@pytest.mark.parametrize("options", SHAPES)
def test_the_columns_follow_from_the_header(built, options):
    nights = [built(options, kind, seed) for kind, seed in product(NIGHTS, range(2))]
    expected = schemas(nights[0][1])
    assert {"nodes.parquet", "edges.parquet"} <= expected.keys()
    for train, whole in nights:
        assert schemas(whole) == expected
        for table, schema in schemas(train).items():
            assert schema.names == expected[table].names
            assert all(field in expected[table] or field.type == "null" for field in schema)


@pytest.mark.slow
@pytest.mark.parametrize("options", SHAPES)
@pytest.mark.parametrize("how", ["--steps 3", "--method lbfgs --link exp --steps 3"])
def test_a_model_of_any_night_ranks_every_other(sprank, built, tmp_path, options, how):
    nights = [built(options, kind) for kind in NIGHTS] + [built(options, "varied", 1, remark="Hi")]
    for train, _ in nights[:2] + nights[3:4]:
        said = sprank("train", train, "--out", tmp_path / "run", "--overwrite", *how.split()).err
        assert "log_" not in said
        for _, whole in nights:
            sprank("rank", whole, tmp_path / "run", "--out", tmp_path / "top.parquet")
            scores = pq.read_table(tmp_path / "top.parquet")["score"].to_numpy()
            assert 0 < scores.max() <= 1


def test_an_empty_column_of_the_features_keeps_its_place(build):
    log = f"user,time,query,node\nu,{START},q,A\n"
    built = build(log, features="node,x,y\nA,1,\n")
    assert built.rows("nodes", "x", "y") == [(1, None)]
    assert "'y' is empty" in built.err
