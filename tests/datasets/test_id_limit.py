"""More than 2 GiB of ids, which no Arrow array of strings holds, load or are refused by name."""

import gc

import pyarrow as pa
import pytest

from sprank import InputError
from sprank.datasets import loading
from sprank.datasets.dataset import Placement, open_dataset
from sprank.tables.discovery import find_parts
from sprank.tables.reading import read_part
from sprank.tables.source import Selection, Source
from sprank.tables.strict import cells

pytestmark = pytest.mark.slow

LENGTH, ROWS = 2**19, 4200
ONE = ["a"] * ROWS
NO_EDGES = pa.schema(dict.fromkeys(("source", "target"), pa.string())).empty_table()


@pytest.fixture(autouse=True)
def released():
    yield
    gc.collect()
    pa.default_memory_pool().release_unused()


def long_ids(distinct=ROWS):
    """Slices of one buffer, so that the input itself is small."""
    text = pa.py_buffer(b"a" * (LENGTH + ROWS))
    ends = (pa.array([0, LENGTH + at % distinct], pa.int32()) for at in range(ROWS))
    return pa.chunked_array(pa.StringArray.from_buffers(1, e.buffers()[1], text) for e in ends)


def opened(**tables):
    source = Source(**{kind: pa.table(table) for kind, table in tables.items()})
    return open_dataset(source, Placement(0), {}, labels=False)


REFUSED = {
    "The network's ids": lambda ids: opened(
        edges={"source": ids, "target": ONE}, seeds={"query": ["q"], "node": ["a"]}
    ),
    "The queries' ids": lambda ids: opened(nodes={"query": ids, "node": ONE}, edges=NO_EDGES),
    "The node ids of query 'a'": lambda ids: opened(
        nodes={"query": ONE, "node": ids}, edges=NO_EDGES
    ),
    "The node ids of queries '0' to '999', which are loaded together,": lambda _: opened(
        nodes={"query": range(ROWS), "node": long_ids(1)}, edges=NO_EDGES
    ),
}


@pytest.mark.parametrize("what", REFUSED)
def test_the_limit_is_named(what):
    with (
        pytest.raises(InputError, match=f"^{what} take more than 2 GiB"),
        REFUSED[what](long_ids()),
    ):
        pass


def test_a_table_beyond_it_loads_in_batches(monkeypatch):
    monkeypatch.setattr(loading, "_BATCH_ROWS", ROWS // 8)
    with opened(nodes={"query": range(ROWS), "node": long_ids()}, edges=NO_EDGES) as dataset:
        assert dataset.node_count == ROWS
        assert {batch.nodes.type for batch in dataset.shards.values[0]} == {pa.string()}


def test_one_querys_edges_may_be_beyond_it():
    ids = long_ids(2)
    nodes = {"query": ["a"] * 3, "node": pa.chunked_array([*ids[:2].chunks, pa.array(["a"])])}
    with opened(nodes=nodes, edges={"query": ONE, "source": ids, "target": ONE}) as dataset:
        assert dataset.node_count == 3


def test_faults_that_are_beyond_it_are_reported():
    nodes, edges = {"query": ["a"], "node": ["a"]}, {"query": ONE, "source": long_ids()}
    with (
        pytest.raises(InputError, match=r"the source of an edge is not among .* \(4,200 times"),
        opened(nodes=nodes, edges=edges | {"target": ONE}),
    ):
        pass


@pytest.mark.parametrize("kind", [pa.large_string(), pa.string_view(), pa.large_binary()], ids=str)
def test_a_frames_column_in_one_piece(kind):
    """As pandas and Polars hold text."""
    column = pa.concat_arrays(long_ids(3).cast(kind).chunks)
    source = Source(nodes=pa.table({"query": ONE, "node": column}))
    found = read_part(*find_parts(source, "nodes"), source, Selection())
    assert not found.problems
    assert found.keys["node"].type == pa.string()
    assert found.keys["node"].equals(long_ids(3))


def test_the_end_of_such_a_column():
    offsets, text = pa.array([0, 2**31, 2**31 + 1]).buffers()[1], pa.allocate_buffer(2**31 + 1)
    memoryview(text)[-1] = ord("z")
    column = pa.chunked_array([pa.LargeStringArray.from_buffers(2, offsets, text)])
    assert cells.as_ids(column[1:])[0].to_pylist() == ["z"]
    with pytest.raises(InputError, match="A row's ids take more than 2 GiB"):
        cells.as_ids(column)


def test_other_columns_beyond_it_get_their_own_messages():
    ids = long_ids()
    source = Source(nodes=pa.table({"query": ONE, "node": ONE, "docid": ids, "kind": ids}))
    selection = Selection(frozenset(), categorical=frozenset({"kind"}))
    found = read_part(*find_parts(source, "nodes"), source, selection)
    assert "column 'kind' has a value of more than 200 characters" in str(*found.problems)
    assert "so 4,199 of its ids are merged" in str(*found.notices)


def test_a_long_column_is_cut_before_it_becomes_text(monkeypatch):
    monkeypatch.setattr(cells, "_CHUNK_ROWS", 2)
    ids, _ = cells.as_ids(cells.basic_type(pa.chunked_array([[1, 2, 3], [4, 5]])))
    assert ids.to_pylist() == list("12345")
    assert max(map(len, ids.chunks)) == 2
