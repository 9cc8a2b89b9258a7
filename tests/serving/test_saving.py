"""A loaded Ranker is the one that was saved."""

import multiprocessing
import tempfile
import time
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings

from sprank import InputError, Ranker
from sprank.model import Model
from sprank.serving.saving import FILES
from sprank.storage import Location
from sprank.storage.versions import VersionedFolder
from tests.serving.support import CASES, asked, case, estimator, predicted
from tests.serving.test_changes import change

pytestmark = pytest.mark.slow

EDGES = {"source": ["a", "b"], "target": ["b", "c"]}


def reloaded(ranker):
    with tempfile.TemporaryDirectory() as folder:
        ranker.save(folder)
        return Ranker.load(folder)


@settings(max_examples=30)
@given(**CASES)
def test_it_gives_the_same_bits_and_takes_the_same_changes(seed, kind, hops):
    (tables, model), rng = case(seed, kind, hops, queries=3), np.random.default_rng(seed)
    tables["nodes"]["candidate"] = rng.random(len(tables["nodes"])) < 0.8
    ranker, seeds = Ranker(model, tables), tables["seeds"]
    for how in "add", "remove", "link":
        before, ranker = asked(ranker, seeds), reloaded(ranker)
        assert asked(ranker, seeds) == before
        change(ranker, tables, how, rng)
    assert asked(ranker, seeds) == predicted(model, tables)


def test_it_keeps_its_options_and_that_it_has_no_nodes_table(tmp_path):
    """The file says that it is undirected, and a feature has the name of a role."""
    (tmp_path / "edges.csv").write_text("# Undirected\nu;v;source\na;b;1,5\nb;c;2,5\n")
    (more := tmp_path / "more.csv").write_text("u;v;source\nd;b;1,250\n")
    model = estimator(Model(weights={"edge": {"source": 1.0}}))
    columns = {"source": "u", "target": "v", "node": "who"}
    ranker = Ranker(model, tmp_path, tolerance=0.01, columns=columns, decimal=",")
    loaded, seeds = reloaded(ranker), {"who": ["a", "alone"]}
    for own in ranker, loaded:
        own.add(edges=more)
    assert loaded.top(seeds) == ranker.top(seeds)
    assert dict(loaded.top(seeds)).keys() == {*"abcd", "alone"}
    assert loaded.explain(seeds, "d") == ranker.explain(seeds, "d")


def test_without_a_network_and_with_an_empty_one():
    ranker = Ranker("pagerank", formats={"edges": "undirected"}, tolerance=1e-3)
    loaded, graph = reloaded(ranker), ({"x": [1, 2, 3]}, ([0, 0], [1, 2]))
    assert loaded.scores(*graph).tolist() == ranker.scores(*graph).tolist()
    with pytest.raises(InputError, match="has no network"):
        loaded.top(["a"])
    empty = reloaded(Ranker("pagerank", {"edges": {"source": [], "target": []}}))
    empty.add(edges=EDGES)
    assert empty.top(["a"]) == Ranker("pagerank", {"edges": EDGES}).top(["a"])


def test_in_object_storage(bucket):
    key, ranker = uuid.uuid4().hex, Ranker("pagerank", {"edges": EDGES})
    ranker.save(bucket.uri(key))
    ranker.remove(nodes=["c"])
    ranker.save(bucket.uri(key))
    assert Ranker.load(bucket.uri(key)).top(["a"]) == ranker.top(["a"])
    assert len(bucket.keys(f"{key}/ranker-")) == 5


def save_for_ever(ranker, path):
    while True:
        ranker.save(path)


def test_a_reader_beside_two_writers_that_are_then_killed(tmp_path):
    cases = [case(seed, "stay") for seed in range(3)]
    rankers, seeds = [Ranker(model, tables) for tables, model in cases], cases[0][0]["seeds"]
    answers, seen = [asked(ranker, seeds) for ranker in rankers], []
    rankers[0].save(tmp_path)
    start = multiprocessing.get_context("spawn").Process
    writers = [start(target=save_for_ever, args=(ranker, tmp_path)) for ranker in rankers[1:]]
    deadline = time.monotonic() + 120
    try:
        for writer in writers:
            writer.start()
        while min(seen.count(1), seen.count(2)) < 20:
            seen.append(answers.index(asked(Ranker.load(tmp_path), seeds)))
            assert all(writer.is_alive() for writer in writers)
            assert time.monotonic() < deadline
    finally:
        for writer in writers:
            writer.kill()
            writer.join()
    assert asked(Ranker.load(tmp_path), seeds) in answers[1:]
    Ranker("pagerank").save(tmp_path)
    assert len(list(tmp_path.iterdir())) == 3


def parquet(**columns):
    pq.write_table(pa.table(columns), sink := pa.BufferOutputStream())
    return bytes(sink.getvalue())


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("edges.parquet", None, "its manifest lacks edges.parquet"),
        ("edges.parquet", b"text", "network in .* is damaged"),
        ("edges.parquet", parquet(source=[0]), "damaged.*target"),
        ("edges.parquet", parquet(source=[0], target=[3]), "no row of the nodes"),
        ("edges.parquet", parquet(source=[0, 0], target=[1, None]), "no row of the nodes"),
        ("edges.parquet", parquet(source=[1, 0], target=[2, 1]), "edges are not in order"),
        ("nodes.parquet", parquet(node=[*"aab"], candidate=[True] * 3), "not distinct"),
        ("model.json", Model(weights={"edge": {"w": 1}}).to_json(), "not the model's"),
        ("model.json", b'{"format": 99}', "model.json of .* has format 99"),
        ("options.json", b'{"format": 3}', "options.json of .* has format 3"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wrong_content_with_the_right_checksums_is_refused(tmp_path, name, content, message):
    Ranker("pagerank", {"edges": EDGES}).save(tmp_path)
    folder = VersionedFolder(Location.of(tmp_path), "Ranker", FILES)
    folder.write({own: data for own, data in (folder.read() | {name: content}).items() if data})
    with pytest.raises(InputError, match=message):
        Ranker.load(tmp_path)


def test_a_wrong_path_is_refused(tmp_path):
    with pytest.raises(InputError, match="There is no saved Ranker at"):
        Ranker.load(tmp_path / "absent")
    with pytest.raises(InputError, match="must be a path or a URI"):
        Ranker("pagerank").save(None)
