import json

import lightgbm
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import ndcg_score

from sprank.commands.experiment import DEFAULT_RANKERS
from tests.data import random_tables, write_random, write_tables


@pytest.mark.slow
@pytest.mark.lowest
def test_the_table_and_the_plot(sprank, tmp_path):
    data, out = write_random(tmp_path / "data", queries=25), tmp_path / "out"
    printed = sprank("experiment", data, "--out", out, "--steps", 200).out
    table = pd.read_csv(out / "results.csv", index_col="ranker")
    assert tuple(table.index) == DEFAULT_RANKERS
    assert all(name in printed for name in DEFAULT_RANKERS)
    losses = table["training_loss"]
    assert losses["lbfgs"] < losses["gf2"] < losses["gf1"] < losses["pagerank"]
    assert table["oracle_calls"]["gf1"] == 22
    assert table["p_ndcg@10"][1:].between(0, 1).all()
    assert set(pd.read_csv(out / "curves.csv")["ranker"]) == {"gf1", "gf2", "fast", "lbfgs"}
    assert (out / "loss.png").read_bytes().startswith(b"\x89PNG")

    sprank("train", data, "--out", tmp_path / "run", "--steps", 200)
    trained = json.loads((tmp_path / "run/metrics.json").read_text())["models"]["learned"]
    assert json.loads((out / "results.json").read_text())["models"]["gf2"] == trained
    assert "--overwrite" in sprank("experiment", data, "--out", out, status=2).err


@pytest.mark.slow
def test_folds_of_the_rivals_equal_scikit_learns(sprank, tmp_path):
    tables = random_tables(queries=30)
    tables["nodes"]["f0"] *= -1
    data, out = write_tables(tmp_path / "data", tables), tmp_path / "out"
    said = sprank(
        "experiment", data, "--out", out, "--folds", 3, "--rankers", "feature,lightgbm"
    ).err
    assert "'-f0'" in said
    rows = tables["nodes"].merge(tables["labels"]).sort_values(["query", "node"])
    fold, features = pd.factorize(rows["query"])[0] % 3, rows[["seed", "f0", "f1", "f2"]]
    for k in range(3):
        ranker = lightgbm.LGBMRanker(
            n_estimators=200, learning_rate=0.05, num_leaves=15, min_child_samples=50,
            label_gain=[0, 1, 2, 3], n_jobs=1, verbose=-1,
        )  # fmt: skip
        sizes = rows[fold != k].groupby("query").size()
        ranker.fit(features[fold != k], rows["label"][fold != k], group=sizes)
        rows.loc[fold == k, "lightgbm"] = ranker.predict(features[fold == k])
    rows["feature"], found = -rows["f0"], pd.read_csv(out / "results.csv", index_col="ranker")
    for name in ("feature", "lightgbm"):
        ranked = rows.sort_values([name, "node"], ascending=False).groupby("query")["label"]
        expected = np.mean([ndcg_score([g], [-np.arange(len(g))], k=10) for _, g in ranked])
        assert found["ndcg@10"][name] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--rankers svm", "no ranker 'svm'"),
        ("--folds 99", "cannot make 99 folds"),
        ("--test-share 0", "No query is held out"),
        ("--folds 3 --test-share 0.5", "no other split"),
    ],
)
def test_bad_flags(sprank, tmp_path, flags, cause):
    data = write_random(tmp_path / "data")
    assert (
        cause in sprank("experiment", data, "--out", tmp_path / "out", *flags.split(), status=2).err
    )
