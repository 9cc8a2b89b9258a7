"""Any bytes end in data or in a clear error, and what a program wrote is read back."""

import csv
import io
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sprank.errors import InputError
from sprank.tables import is_run, read_query_list, read_query_weights, read_run
from tests.tables.support import data
from tests.tables.support import read as read

reusing_files = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def parquet():
    stream = io.BytesIO()
    names = ["query", "node", "source", "target", "label", "seed", "score", "weight"]
    pq.write_table(pa.table({name: ["0", "1"] for name in names}), stream, compression="none")
    return stream.getvalue()


SAMPLES = {
    "csv": b'query,node,seed,label,score,t\nq,a,1,2,0.5,"x, y"\nq,b,0,1,1.5,z\nr,a,1,0,2,w\n',
    "semicolons": b"Title\n\nquery;src;dst;weight\nq;a;b;1.234,5\nr;b;c;0,5\n",
    "tabs": b'qid\tdocid\tgrade\tscore\n1\t"a\t1\t2\n1\tb\t0\t3\n',
    "qrels": b"1 0 a 1\n1 0 b 0\n2 0 a 2\n",
    "run": b"1 Q0 a%20 1 2.5 sprank\n1 Q0 b 2 1.5 sprank\n",
    "letor": b"2 qid:1 1:0.5 2:1e3 #docid = a\n0 qid:1 2:-1 # b\n",
    "edges": b"# source target weight\na b 1\nb c 2\n",
    "edge list": b"1\t2\t0.5\n2\t3\t1\n",
    "parquet": parquet(),
}
PIECES = [*(bytes([c]) for c in b"\n\r\t ,;|\"'#%:.-e1\0\x0b\x1c\xff"), b"query", b"nan", b""]
PIECES += [text.encode() for text in "\xa0\ufeff\u2028\u0663é"]


@st.composite
def damaged(draw, sample):
    content = bytearray(sample)
    for _ in range(draw(st.integers(1, 4))):
        at, piece = draw(st.integers(0, len(content))), draw(st.sampled_from(PIECES))
        content[at : at + draw(st.sampled_from([len(piece), len(piece), 0, 3, 1000]))] = piece
    return bytes(content)


def check_any_reader(read, folder, content):
    for kind in ("nodes", "edges", "labels"):
        reading = read(content, kind)
        reading.keys.validate(full=True)
        assert len(reading.keys) == len(reading.features)
        assert not any(c.null_count for c in reading.keys.columns + reading.features.columns)
        assert all(str(folder / kind) in problem.what for problem in reading.problems)
        assert all(problem.remedy for problem in reading.problems)
        if not reading.problems:
            assert all(np.isfinite(column).all() for column in reading.features.columns)
    is_run(folder / "nodes")
    for reader in (read_run, read_query_list, read_query_weights):
        with suppress(InputError):
            assert len(reader(folder / "nodes"))


@reusing_files
@given(st.binary(max_size=60) | st.lists(st.sampled_from(PIECES), max_size=20).map(b"".join))
def test_any_bytes(read, tmp_path, content):
    check_any_reader(read, tmp_path, content)


@pytest.mark.parametrize("sample", SAMPLES)
@settings(reusing_files, max_examples=30)
@given(st.data())
def test_any_damage(read, tmp_path, sample, drawn):
    check_any_reader(read, tmp_path, drawn.draw(damaged(SAMPLES[sample])))


ids = st.text("ab07é ,;|\t\n\"'#.", min_size=1, max_size=6).filter(lambda s: s == s.strip())
floats = st.floats(allow_nan=False, allow_infinity=False)


@reusing_files
@given(
    st.lists(st.tuples(ids, ids, floats), min_size=1, max_size=6),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_python_writes_is_read_back(read, rows, delimiter, mark, encoding, quoting):
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=delimiter, quoting=quoting)
    writer.writerow(["query", "node", "x"])
    writer.writerows((query, node, repr(x).replace(".", mark)) for query, node, x in rows)
    found = data(read(stream.getvalue().encode(encoding), decimal=mark))
    assert list(zip(found["query"], found["node"], found["x"], strict=True)) == rows
