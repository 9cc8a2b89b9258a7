import numpy as np
import pytest

from sprank.datasets.dataset import Placement, open_dataset, selections_for
from sprank.evaluation.comparison import Rules, measure
from sprank.evaluation.importance import importances
from sprank.model import Model
from tests.data import loaded, random_model, random_tables, source_of
from tests.networks import network_model, random_network

RULES = Rules()


def everything(dataset):
    return np.ones(len(dataset.queries), bool)


def metric(tables, model):
    with loaded(tables) as dataset:
        return np.nanmean(measure(dataset, model, everything(dataset), RULES)[:, 1])


def found(tables, model):
    with loaded(tables) as dataset:
        return importances(dataset, model, everything(dataset), RULES)


def flattened(tables, *columns):
    """The data itself, with each of these columns at its mean."""
    return {
        kind: table.assign(**{c: table[c].astype(float).mean() for c in columns if c in table})
        for kind, table in tables.items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("fill", [{}, {"node": {"f0": 0.0}}], ids=["as stored", "computed"])
@pytest.mark.parametrize("network", [False, True])
@pytest.mark.parametrize("link", ["linear", "exp"])
def test_it_is_the_fall_on_data_where_the_feature_is_its_mean(link, network, fill):
    tables = random_network(queries=30) if network else random_tables()
    model = (network_model if network else random_model)(1, link, stay=True)
    model = model.but(weights=model.weights | {"pass": dict(model.weights["stay"])}, fill=fill)
    if link == "exp":  # an offset there would be taken for the mean
        model = model.but(scaling={})
    falls, whole = found(tables, model), metric(tables, model)
    assert set(falls) == {"f0", "f1", "s0" if network else "f2", "e0"}
    assert list(falls.values()) == sorted(falls.values(), reverse=True)
    assert falls == pytest.approx({f: whole - metric(flattened(tables, f), model) for f in falls})
    assert np.count_nonzero(list(falls.values())) > 2


def test_a_linear_block_with_one_feature_keeps_its_edges():
    tables, model = random_tables(), Model(weights={"target": {"f0": 1.0}})
    gain = metric(tables, model) - metric(tables, Model())
    assert gain > 0.01
    assert found(tables, model) == pytest.approx({"f0": gain, "f1": 0, "f2": 0, "e0": 0})


@pytest.mark.slow
def test_a_feature_goes_with_its_transforms():
    tables = random_tables()
    model = Model(
        link="exp",
        weights={"restart": {"f0": 1, "r": 1}, "stay": {"r": 1}},
        transforms={"node": {"r": {"feature": "f0", "kind": "rank"}}},
    )
    assert found(tables, model)["f0"] == pytest.approx(
        metric(tables, model) - metric(tables, Model())
    )


@pytest.mark.slow
def test_a_category_is_one_feature_and_a_shared_name_is_two():
    tables = random_tables(features=1)
    nodes, edges = tables["nodes"], tables["edges"]
    nodes["kind"], edges["f0"] = np.where(nodes["f0"] > 1, "a", "b"), edges.pop("e0")
    weights = {"target": {"a": 3.0, "b": 0.1, "f0": 0.1}, "edge": {"f0": 0.1}}
    model = Model(weights=weights, categories={"node": {"kind": {"a": "a", "b": "b"}}})
    with open_dataset(source_of(tables), Placement(), selections_for([model])) as dataset:
        falls = importances(dataset, model, everything(dataset), RULES)
    assert set(falls) == {"kind", "f0 (node)", "f0 (edge)"}
    kind, plain = nodes.pop("kind"), Model(weights=weights)
    nodes["a"], nodes["b"] = 1.0 * (kind == "a"), 1.0 * (kind == "b")
    expected = metric(tables, plain) - metric(flattened(tables, "a", "b"), plain)
    assert falls["kind"] == pytest.approx(expected)
    assert expected > 0.01
