"""A Ranker that was changed answers as a fresh one does, also while other threads ask."""

import pickle
import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sprank import InputError, Ranker
from sprank.kernels.network import chain
from sprank.kernels.network.chain import _weigh_range, project
from sprank.kernels.network.pull import NO_IN_EDGES
from sprank.kernels.network.push import walk
from sprank.kernels.transforms import transform
from sprank.model import Model
from sprank.serving.requests import SeedRows
from tests.serving.support import CASES, KINDS, asked, case, estimator, predicted

ENDS = ["source", "target"]


def change(ranker, tables, how, rng):
    """Make one random change, to the Ranker and to the tables."""
    nodes, edges = tables["nodes"], tables["edges"]
    some = edges.sample(min(len(edges), 6), random_state=rng)
    if how == "add":  # new nodes, new rows for old ones, and edges of which some are parallel
        ids = [f"n{i}" for i in rng.permutation(60)[:4]]
        new = nodes.sample(4, random_state=rng).assign(node=ids)
        nodes = pd.concat([nodes[~nodes["node"].isin(ids)], new])
        ends = {end: rng.choice([*ids, *nodes["node"][:5]], len(some)) for end in ENDS}
        more = pd.concat([some.assign(**ends), some.assign(e0=rng.random(len(some)))])
        ranker.add(nodes=new, edges=more)
        edges = pd.concat([edges, more])
    elif how == "link":
        more = some.assign(target=rng.choice(nodes["node"], len(some)))
        ranker.add(edges=more)
        edges = pd.concat([edges, more])
    else:
        ids = rng.choice(nodes["node"], 2 * (how == "remove"))
        ranker.remove(nodes=ids, edges=some[ENDS])
        named = pd.MultiIndex.from_frame(edges[ENDS]).isin(pd.MultiIndex.from_frame(some[ENDS]))
        nodes = nodes[~nodes["node"].isin(ids)]
        edges = edges[~named & ~edges[ENDS].isin(ids).any(axis=1)]
    tables.update(nodes=nodes.reset_index(drop=True), edges=edges.reset_index(drop=True))


@pytest.mark.slow
@settings(max_examples=30)
@given(
    **CASES,
    steps=st.lists(st.sampled_from(["add", "link", "remove", "cut"]), min_size=2, max_size=5),
)
def test_changes_equal_a_fresh_ranker(seed, kind, hops, steps):
    (tables, model), rng = case(seed, kind, hops, queries=3), np.random.default_rng(seed)
    ranker, seeds = Ranker(model, tables), tables["seeds"]
    for how in steps:
        change(ranker, tables, how, rng)
        assert asked(ranker, seeds) == asked(Ranker(model, tables), seeds)
    assert asked(ranker, seeds) == predicted(model, tables)


@pytest.mark.slow
@pytest.mark.parametrize("hops", [(), (1, 2, 1)])
@pytest.mark.parametrize("kind", KINDS)
def test_a_long_run_of_changes_equals_fresh_rankers_and_leaves_old_snapshots(kind, hops):
    """Long enough to compact the ids, the features and the weights. Rounding makes ties."""
    (tables, model), rng = case(5, kind, hops, nodes=70, queries=2), np.random.default_rng(5)
    tables["nodes"] = tables["nodes"].round()
    ranker, past = Ranker(model, tables), []
    seeds = SeedRows.of(tables["seeds"].drop_duplicates("node").drop(columns="query"), {})
    for how in rng.choice(["add", "add", "link", "remove", "cut"], 25):
        change(ranker, tables, how, rng)
        fresh = Ranker(model, tables)
        assert asked(ranker, tables["seeds"], 20) == asked(fresh, tables["seeds"], 20)
        assert dict(ranker._snapshot.nodes.places) == dict(fresh._snapshot.nodes.places)
        past.append(
            (replace(ranker._snapshot, in_edges=NO_IN_EDGES), fresh._snapshot.top(seeds, 99))
        )
    assert all(snapshot.top(seeds, 99) == answer for snapshot, answer in past)
    assert asked(pickle.loads(pickle.dumps(ranker)), tables["seeds"]) == predicted(model, tables)


@pytest.mark.slow
def test_a_change_weighs_only_the_rows_that_it_touches(monkeypatch):
    ids, weighed = np.arange(100), []
    model = Model(link="exp", weights={"target": {"f": 1.0}, "stay": {"f": 1.0}}, floor=0.1)
    ring = {
        "nodes": {"node": ids, "f": ids / 9},
        "edges": {"source": ids, "target": np.roll(ids, 1)},
    }
    ranker = Ranker(estimator(model), ring)
    bare = Ranker("pagerank", {"edges": ring["edges"]})
    monkeypatch.setattr(chain, "_weigh_range", lambda *a: weighed.append(a[2]) or _weigh_range(*a))
    ranker.add(nodes={"node": [5, "new"], "f": [1, 2]}, edges={"source": [70], "target": ["new"]})
    ranker.remove(nodes=[69])
    bare.top(["new", 1])
    assert weighed == [3, 1]  # 5, 6 and 70, and then 70


@pytest.mark.slow
def test_replacing_the_same_rows_again_and_again_takes_no_more_memory():
    tables, model = case(0, "stay")
    ranker, edge, sizes = Ranker(model, tables), tables["edges"][:1], []
    for _ in range(60):
        ranker.add(nodes=tables["nodes"][:3], edges=edge)
        ranker.remove(edges=edge[ENDS])
        own, cache = ranker._snapshot.tables, ranker._snapshot.chain.cache
        sizes.append([own.nodes.end, own.edges.end, len(own.places.of_rows), len(cache.weights)])
    assert (np.max(sizes, 0) < 2 * np.min(sizes, 0)).all()


@pytest.mark.slow
def test_without_a_nodes_table_nodes_come_and_go_with_their_edges():
    def graph(*pairs):
        return {"source": [a for a, _ in pairs], "target": [b for _, b in pairs]}

    def same(*pairs):
        fresh = Ranker("pagerank", {"edges": graph(*pairs)})
        return all(ranker.top([id, "b"]) == fresh.top([id, "b"]) for id in "acdz")

    ranker = Ranker("pagerank", {"edges": graph()})
    ranker.add(edges=graph("bc", "cb"))
    ranker.add(edges=graph("ab", "cd", "cd"))
    assert same("bc", "cb", "ab", "cd", "cd")
    ranker.remove(edges=graph("cd"))
    assert same("bc", "cb", "ab")
    ranker.remove(nodes=["b"])
    assert same()
    with pytest.raises(InputError, match="no node 'a'"):
        ranker.remove(nodes=["a"])
    with pytest.raises(InputError, match="no nodes table"):
        ranker.add(nodes={"node": ["a"]})


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["stay", "transforms", "gaps"])
@pytest.mark.parametrize("empty", [lambda rows: rows[:0], lambda rows: {name: [] for name in rows}])
def test_a_network_can_start_empty_and_end_so(kind, empty):
    tables, model = case(1, kind)
    ranker = Ranker(model, {name: empty(rows) for name, rows in tables.items()})
    nothing = asked(ranker, tables["seeds"])
    assert not any(nothing.values())
    ranker.add(nodes=tables["nodes"], edges=tables["edges"])
    assert asked(ranker, tables["seeds"]) == predicted(model, tables)
    ranker.remove(nodes=tables["nodes"]["node"])
    assert asked(ranker, tables["seeds"]) == nothing


NEW = {"node": ["new"], "f0": [1], "f1": [1]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "given", "message"),
    [
        (
            "add",
            {"nodes": NEW, "edges": {"source": ["n1"], "target": ["x"], "e0": [1]}},
            "not among the nodes",
        ),
        ("add", {"edges": {"source": ["n1"], "target": ["n2"]}}, "lacks columns.*e0"),
        ("add", {"edges": {"source": ["n1"], "target": ["n2"], "e0": [np.nan]}}, "missing or inf"),
        ("add", {"edges": [("n1", "n2")]}, "Cannot read the edges"),
        ("add", {"nodes": {name: 2 * cells for name, cells in NEW.items()}}, "stands twice"),
        ("add", {"nodes": {"node": ["new"], "f0": [1]}}, "lacks columns.*f1"),
        ("remove", {"nodes": ["n1", "x"]}, "no node 'x'"),
        ("remove", {"nodes": "n1"}, "list of ids"),
        (
            "remove",
            {"nodes": ["n1"], "edges": {"source": ["n39"], "target": ["n1"]}},
            "no such edge",
        ),
    ],
)
def test_a_bad_change_changes_nothing(method, given, message):
    tables, model = case(0, "transforms")
    ranker = Ranker(model, tables)
    with pytest.raises(InputError, match=message):
        getattr(ranker, method)(**given)
    assert asked(ranker, tables["seeds"]) == predicted(model, tables)


@pytest.fixture
def pool():
    """Four threads, which Python switches between as often as it can."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    with ThreadPoolExecutor(4) as threads:
        yield threads
    sys.setswitchinterval(usual)


@pytest.mark.slow
def test_threads_get_the_answers_of_one(pool):
    tables, model = case(0, "stay", nodes=2000, degree=4, queries=12)
    ranker, rng = Ranker(model, tables), np.random.default_rng(0)

    def both(rows):
        size = 50 * len(rows["node"])
        features = dict.fromkeys(["f0", "f1", "s0"], values[:size])
        own = ranker.scores(features, ends % size, edge_features={"e0": values})
        return ranker.top(rows), own.tolist()

    values, ends = rng.random(500), rng.integers(0, 250, (2, 500))
    requests = [rows.to_dict("list") for _, rows in tables["seeds"].groupby("query")]
    assert list(pool.map(both, requests * 5)) == [both(rows) for rows in requests] * 5


@pytest.mark.slow
def test_a_request_sees_each_change_whole_and_in_order(pool):
    (tables, model), rng = case(0, "transforms", degree=5), np.random.default_rng(0)
    ranker, done = Ranker(model, tables), threading.Event()
    request = {"node": [f"n{i}" for i in range(60)], "s0": np.arange(60.0)}
    versions, seen = [ranker.top(request, 99)], threading.Semaphore(0)

    def ask():
        answers = []
        while not done.is_set():
            answers.append(ranker.top(request, 99))
            seen.release()
        return [*answers, ranker.top(request, 99)]

    readers = [pool.submit(ask) for _ in range(3)]
    try:
        for how in ["add", "remove", "link", "cut", "add"]:
            assert seen.acquire(timeout=60)
            change(ranker, tables, how, rng)
            versions.append(Ranker(model, tables).top(request, 99))
    finally:
        done.set()
    for reader in readers:
        order = [versions.index(answer) for answer in reader.result()]
        assert order == sorted(order)
        assert order[-1] == 5


@pytest.mark.slow
def test_no_change_is_lost_among_several_writers(pool):
    edges = pd.DataFrame({"source": "hub", "target": [f"n{i}" for i in range(41)]})
    ranker = Ranker(estimator(Model()), {"edges": edges[40:]})
    list(pool.map(lambda row: ranker.add(edges=edges[row : row + 1]), range(40)))
    assert ranker.top(["hub"], 99) == Ranker("pagerank", {"edges": edges}).top(["hub"], 99)


def test_the_kernels_release_the_gil():
    kernels = walk, project, _weigh_range, transform
    assert all(kernel.targetoptions["nogil"] for kernel in kernels)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "columns"),
    [("b a\n", {"source": 2, "target": 1}), ("u,v\na,b\n", {"source": "u", "target": "v"})],
)
def test_a_changes_source_and_target_are_so_however_the_file_was_read(tmp_path, text, columns):
    (tmp_path / "edges.txt").write_text(text)
    ranker, edge = Ranker("pagerank", tmp_path, columns=columns), {"source": ["b"], "target": ["c"]}
    ranker.add(edges=edge)
    assert [node for node, _ in ranker.top(["a"])] == ["a", "b", "c"]
    ranker.remove(edges=edge)
    assert [node for node, _ in ranker.top(["a"])] == ["a", "b"]


@pytest.mark.slow
def test_a_uuid_is_the_same_id_in_a_table_and_in_a_request():
    one, other = uuid.UUID(int=1), uuid.UUID(int=2)
    ends = {"source": one, "target": other}
    edges = {end: pa.array([id.bytes], pa.uuid()) for end, id in ends.items()}
    found = Ranker("pagerank", {"edges": edges}).top([one], exclude=[one])
    assert [node for node, _ in found] == [str(other)]
