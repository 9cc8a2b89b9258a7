"""Small files that expand hugely are refused, by a process that has no room to expand them."""

import gzip
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sprank.tables import limits
from sprank.tables.strict import text
from sprank.tables.strict.cells import basic_type
from tests.cli.test_process import capped
from tests.tables.support import data, message

MIB = "a" * (1 << 20)
DELTA = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}


def repeated(value, times, kind=None):
    return pa.DictionaryArray.from_arrays(np.zeros(times, np.int32), pa.array([value], kind))


def parquet(cells, groups=1, **options):
    def write(path):
        table = pa.table({"node": cells()})
        with pq.ParquetWriter(path, table.schema, compression="zstd", **options) as writer:
            for _ in range(groups):
                writer.write_table(table)

    return write


def packed(codec, header, line, size):
    def write(path):
        block = line * (8_000_000 // len(line))
        frames = [pa.compress(part, codec, asbytes=True) for part in (header, block)]
        path.write_bytes(frames[0] + frames[1] * (size // len(block)))

    return write


def letor(lines, comment="", compress=bytes):
    rows = (f"0 qid:1 {at % 9000}:1 #docid = d{comment}\n" for at in range(lines))
    return lambda path: path.write_bytes(compress("".join(rows).encode()))


def after_a_null():
    return pa.DictionaryArray.from_arrays(pa.array([None, *[1] * 10_000]), ["a", MIB])


BOMBS = {
    "dictionary": parquet(lambda: repeated(MIB, 10_000)),
    "dictionary read as text": parquet(lambda: repeated(MIB, 10_000), store_schema=False),
    "dictionary of bytes": parquet(lambda: repeated(MIB, 10_000, pa.binary())),
    "dictionary after a null": parquet(after_a_null, store_schema=False),
    "dictionaries of many row groups": parquet(lambda: repeated(MIB, 200), 50),
    "one list": parquet(
        lambda: pa.ListArray.from_arrays([0, 10_000], repeated(MIB, 10_000)), store_schema=False
    ),
    "shared prefixes": parquet(lambda: pa.repeat(MIB, 50), 24, **DELTA),
    "plain pages": parquet(lambda: pa.repeat(MIB, 50), 24, use_dictionary=False),
    "fixed width": parquet(lambda: repeated(MIB.encode(), 50, pa.binary(len(MIB))), 44),
    "constant numbers": parquet(lambda: np.zeros(1_000_000, np.int32), 60),
    "sparse LETOR": letor(100_000),
    "packed LETOR": letor(40_000, " " + "x" * 400, gzip.compress),
    "zstd": packed("zstd", b"query,node\n", b"q," + b"a" * 1000 + b"\n", 5 * 10**9),
    "short lines": packed("zstd", b"query,node\n", b"q,a\r", 10**9),
    "blank lines": packed("gzip", b"0 qid:1 1:1 #a\n", b"\n", 10**9),
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
def test_every_kind_is_refused_under_a_cap(tmp_path):
    (tmp_path / "nodes").mkdir()
    for name, write in BOMBS.items():
        write(tmp_path / "nodes" / name)
    (tmp_path / "edges.csv").write_text("source,target\na,b\n")
    done = capped(4 * 10**9, "check", tmp_path)
    assert done.returncode == 2, done.stderr
    assert [
        name for name in BOMBS if f"/{name} expands from" not in done.stdout + done.stderr
    ] == []


@pytest.mark.parametrize("options", [{}, DELTA])
def test_one_long_value_among_short_ones_is_read(read, tmp_path, options):
    nodes = [MIB, *map(str, range(10_000))]
    pq.write_table(
        pa.table({"query": ["q"] * len(nodes), "node": nodes}), tmp_path / "t", **options
    )
    assert data(read((tmp_path / "t").read_bytes()))["node"] == nodes


def test_a_large_file_may_expand_in_proportion(read, monkeypatch):
    monkeypatch.setattr(limits, "EXPANDED_BYTES", 1000)
    nodes = [str(at) for at in range(5000)]
    lines = "query,node\n" + "".join(f"q,{node}\n" for node in nodes)
    for content in {"query": ["q"] * 5000, "node": nodes}, gzip.compress(lines.encode()):
        assert data(read(content))["node"] == nodes
    assert "expands from" in message(read({"query": ["q" * 5000] * 5000, "node": nodes}))


def test_text_that_is_counted_first_is_read_whole(read, monkeypatch):
    monkeypatch.setattr(text, "_HELD_UNCHECKED", 1000)
    nodes = [f"{at:020}" for at in range(50_000)]
    lines = "query,node\n" + "".join(f"q,{node}\n" for node in nodes)
    assert data(read(gzip.compress(lines.encode())))["node"] == nodes


def test_a_dictionary_is_decoded_in_pieces_that_an_array_can_hold():
    indices = np.arange(3000) > 0
    cells = pa.DictionaryArray.from_arrays(indices.astype(np.int32), [MIB, "b"])
    decoded = basic_type(pa.chunked_array([cells]))
    assert decoded.to_pylist() == [MIB, *["b"] * 2999]
    assert max(map(len, decoded.chunks)) * len(MIB) < 2**31
