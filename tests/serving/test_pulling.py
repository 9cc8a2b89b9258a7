"""Pulling along in-edges gives the bits and the warnings of pushing."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sprank import InputError, Ranker
from sprank.kernels.network.pull import NO_IN_EDGES
from sprank.model import Model
from sprank.serving import walker
from tests.serving.support import KINDS, case, estimator

pytestmark = pytest.mark.slow


def outcome(ranker, in_edges, seeds):
    ranker._snapshot = replace(ranker._snapshot, in_edges=in_edges)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = ranker.top(seeds, 10**6, exclude=seeds["node"][:1])
        except InputError as error:
            found = str(error)
    return found, [str(warning.message) for warning in caught]


def always(in_edges):
    return in_edges._replace(savings=np.full(len(in_edges.savings), 2.0))


@settings(max_examples=80)
@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(KINDS),
    hops=st.sampled_from([(1, 2), (0, 0, 1), (0.5, 1, 0, 2, 1), (1, 1e-200, 1e100)]),
    nodes=st.sampled_from([7, 64, 301]),
    scale=st.sampled_from([1, 1, 30, 300, 1e5, 1e308]),
    power=st.sampled_from([None, None, 0.011]),
)
def test_it_equals_pushing(seed, kind, hops, nodes, scale, power):
    tables, model = case(seed, kind, hops, nodes=nodes)
    if power:
        model = estimator(Model(**model._fitted().model_dump() | {"power": power}))
    ranker, seeds = Ranker(model, tables), tables["seeds"]
    in_edges = always(ranker._snapshot.in_edges)
    for _, rows in seeds.assign(s0=seeds["s0"] * scale).groupby("query"):
        assert outcome(ranker, in_edges, rows) == outcome(ranker, NO_IN_EDGES, rows)


def test_only_a_walk_that_spreads_is_pulled_and_it_walks_once(monkeypatch):
    ends = np.random.default_rng(0).integers(0, 500, (2, 3000))
    edges = {"source": [*ends[0], 500], "target": [*ends[1], 501]}
    ranker = Ranker(estimator(Model(hops=(1, 1, 1, 1))), {"edges": edges})
    left_to_clear, walk = [], walker.walk

    def watched(*arguments):
        counts = walk(*arguments)
        left_to_clear.append(arguments[3].used[0])
        return counts

    monkeypatch.setattr(walker, "walk", watched)
    assert len(ranker.top(list(range(20)), 1000)) > 400
    assert len(ranker.top([500])) == 2
    assert left_to_clear == [0, 2]
