"""The Python API."""

import dataclasses
import inspect
import pickle
import pydoc
import subprocess
import sys
from typing import get_args

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from sklearn.base import clone

from sprank import InputError, SupervisedPageRank, from_networkx, from_scipy
from sprank.model.blocks import BLOCKS
from sprank.optim.methods import METHODS
from sprank.options import OPTIONS
from sprank.training.settings import Settings
from tests.data import random_tables, write_model, write_random, write_tables
from tests.networks import random_network

TABLES = random_tables(queries=15)


@pytest.mark.slow
@pytest.mark.lowest
def test_every_kind_of_table_gives_the_command_lines_model(sprank, tmp_path):
    data = write_tables(tmp_path / "data", TABLES)
    sprank("train", data, "--out", tmp_path / "run", "--steps", 20, "--test-share", 0)
    expected = SupervisedPageRank.load(tmp_path / "run")
    kinds = [
        lambda name: data / f"{name}.parquet",
        lambda name: pa.table(TABLES[name]),
        lambda name: TABLES[name].sample(frac=1, random_state=0),
        lambda name: TABLES[name].astype({"query": "category"}).set_index("query"),
        lambda name: pl.from_pandas(TABLES[name]),
    ]
    for kind in kinds:
        fitted = SupervisedPageRank(steps=20).fit(**{name: kind(name) for name in TABLES})
        assert fitted.weights_ == expected.weights_
    fitted.save(tmp_path / "m.json")
    assert (tmp_path / "m.json").read_bytes() == (tmp_path / "run/model.json").read_bytes()
    assert fitted.predict(data).equals(expected.predict(TABLES))
    assert len(fitted.history_) == 21


@pytest.mark.slow
def test_score_is_ndcg_and_learning_raises_it():
    learned = SupervisedPageRank(method="lbfgs", link="exp", stay=True, loss="listwise").fit(TABLES)
    judged = learned.predict(TABLES).to_pandas().merge(TABLES["labels"])

    def dcg(grades):
        return grades[:3] @ (1 / np.log2([2, 3, 4]))

    ndcg = [dcg(g.to_numpy()) / dcg(np.sort(g)[::-1]) for _, g in judged.groupby("query")["label"]]
    assert learned.score(TABLES, k=3) == pytest.approx(np.mean(ndcg))
    assert learned.score(TABLES) > SupervisedPageRank.load("pagerank").score(TABLES) + 0.1


@pytest.mark.slow
def test_out_of_fold_scores_never_see_their_own_labels():
    estimator = SupervisedPageRank(method="lbfgs", steps=10)
    labels = TABLES["labels"].copy()
    labels.loc[labels["query"] == "q1", "label"] *= -1
    before, after = (
        estimator.out_of_fold(TABLES, labels=each, folds=3).to_pandas()
        for each in (TABLES["labels"], labels)
    )
    own = before["query"] == "q1"
    assert len(before) == len(TABLES["nodes"])
    assert before[own].equals(after[own])
    assert not before[~own].equals(after[~own])
    assert not hasattr(estimator, "weights_")


def test_init_may_be_a_fitted_estimator():
    first = SupervisedPageRank(steps=9).fit(TABLES)
    assert SupervisedPageRank(init=first, steps=0).fit(TABLES).weights_ == first.weights_


@pytest.mark.slow
def test_it_clones_and_pickles():
    estimator = SupervisedPageRank(steps=3, transforms=["log"]).set_params(seed=2).fit(TABLES)
    assert repr(clone(estimator)) == "SupervisedPageRank(steps=3, seed=2, transforms=['log'])"
    assert pickle.loads(pickle.dumps(estimator)).weights_ == clone(estimator).fit(TABLES).weights_


def test_the_parameters_are_the_settings():
    defaults = {field.name: field.default for field in dataclasses.fields(SupervisedPageRank)}
    assert Settings.model_fields.keys() - defaults.keys() == {
        "format",
        "test_share",
        "test_queries",
    }
    assert (
        Settings(**{k: v for k, v in defaults.items() if k in Settings.model_fields}) == Settings()
    )


def test_every_parameter_is_in_the_signature_and_the_help():
    parameters = inspect.signature(SupervisedPageRank).parameters
    assert {name: p.default for name, p in parameters.items()} == SupervisedPageRank().get_params()
    page = pydoc.render_doc(SupervisedPageRank)
    for name in parameters.keys() - {"tables"}:
        assert f"{name} : default={parameters[name].default!r}" in page
        assert OPTIONS[name].help in page


def test_every_method_and_every_switch_of_a_block_is_declared():
    assert set(get_args(OPTIONS["method"].type)) == METHODS.keys()
    assert all(OPTIONS[kind.setting].type is bool for kind in BLOCKS.values() if kind.setting)


@pytest.mark.slow
def test_it_is_quiet_and_leaves_ray_alone(tmp_path):
    data = write_random(tmp_path, queries=3)
    program = (
        "import sys, sprank;"
        f"sprank.SupervisedPageRank(preset='quality').fit({str(data)!r}).predict({str(data)!r});"
        "sys.exit('ray' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: SupervisedPageRank().predict(TABLES), "not fitted"),
        (lambda: SupervisedPageRank(method="sgd").fit(TABLES), "no method 'sgd'. Use gf1, gf2"),
        (lambda: SupervisedPageRank(workers=-1).fit(TABLES), "at least 1 worker"),
        (lambda: SupervisedPageRank(columns={"topic": "t"}).fit(TABLES), "no role 'topic'"),
        (lambda: SupervisedPageRank().fit(TABLES["nodes"]), "tables named nodes"),
        (lambda: SupervisedPageRank().fit(TABLES, label=None), "tables named nodes"),
        (lambda: SupervisedPageRank().fit(TABLES, edges=3), "Cannot read the edges"),
        (lambda: SupervisedPageRank().set_params(alpha=1), "no parameter 'alpha'"),
        (lambda: SupervisedPageRank().out_of_fold(TABLES, folds=1), "cannot make 1 folds"),
        (lambda: from_networkx(nx.path_graph(2)), "Give a mapping"),
        (lambda: from_scipy({"q": np.eye(1)}, labels={"r": [1]}), "no matrix for the query 'r'"),
        (lambda: from_scipy({1: np.eye(1)}, {1: [[1]]}, feature_names=["Grade"]), "or a label"),
        (lambda: from_scipy({"q": np.ones((2, 3))}), "not square"),
        (lambda: from_scipy({"q": np.eye(2)}, {"q": np.ones((3, 1))}), r"shape \(3, 1\)"),
    ],
)
def test_misuse(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("directed", [True, False])
def test_networkx_and_scipy_graphs_get_networkxs_pagerank(tmp_path, directed):
    graph, rng = nx.gnp_random_graph(40, 0.06, seed=1, directed=directed), np.random.default_rng(0)
    nx.set_edge_attributes(graph, {edge: rng.random() for edge in graph.edges}, "weight")
    prior, seeds = rng.random(40), np.arange(40) < 9
    nx.set_node_attributes(graph, dict(enumerate(prior)), "prior")
    nx.set_node_attributes(graph, dict.fromkeys(range(9), True), "seed")
    expected = nx.pagerank(
        graph, personalization=dict(enumerate(prior * seeds)), tol=1e-14, max_iter=500
    )
    weights = {"restart": {"prior": 1}, "edge": {"weight": 1}}
    walk = SupervisedPageRank.load(write_model(tmp_path / "m.json", weights=weights))
    matrix = scipy.sparse.csr_matrix(nx.to_scipy_sparse_array(graph))
    for tables in (
        from_networkx({7: graph}),
        from_scipy({7: matrix}, {7: prior[:, None]}, seeds={7: seeds}, feature_names=["prior"]),
    ):
        found = walk.predict(tables).to_pandas()
        assert dict(zip(found["node"].astype(int), found["score"], strict=True)) == pytest.approx(
            expected, abs=1e-8
        )


def test_labels_come_through_both_adapters():
    graph = nx.path_graph(3)
    nx.set_node_attributes(graph, {0: 2, 2: 0}, "label")
    expected = pd.DataFrame({"query": "q", "node": ["0", "2"], "label": [2, 0]}).to_dict()
    assert from_networkx({"q": graph})["labels"].to_pandas().to_dict() == expected
    assert (
        from_scipy({"q": np.eye(3)}, labels={"q": [2, np.nan, 0]})["labels"].to_pandas().to_dict()
        == expected
    )


@pytest.mark.slow
def test_a_default_in_another_spelling_is_not_refused():
    estimator = SupervisedPageRank(preset="quality", l2=0, transforms=[], steps=1)
    with pytest.warns(RuntimeWarning, match="the preset chooses l2, transforms"):
        assert len(estimator.fit(random_tables()).history_) == 2


def test_top_may_be_an_unsigned_numpy_integer():
    model, tables = SupervisedPageRank.load("pagerank"), random_network()
    assert model.predict(tables, top=np.uint8(3)).equals(model.predict(tables, top=3))
