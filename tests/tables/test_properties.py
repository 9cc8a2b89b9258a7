"""Any bytes end in data or in a clear error, and what a program wrote is read back."""

import csv
import io
import re
from contextlib import suppress

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import mmwrite

from sprank.commands.evaluate.rankings import is_run, read_run
from sprank.errors import InputError
from sprank.tables.lists import read_query_list, read_query_weights
from sprank.tables.source import DELIMITERS
from tests.tables.support import data, notices

pytestmark = pytest.mark.slow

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
    "ratings": b"7::42::5::880000000\n8::43::3::880000100\n",
    "networkx": b"# Undirected\na b {'weight': 2.0, 'x': 'y'}\nb c {}\n",
    "spark": b'a,"b\\"",1\n"b\\"",c,2\n',
    "matrix": b"%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1\n3 2 1\n",
    "json": b'{"query":"q","node":1,"source":1,"target":2,"label":1,"score":0.5}\n' * 2,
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


def check_read_back(reading, names, rows):
    """Equal, or refused for a doubt that an option settles."""
    if reading.problems:
        assert all(re.search("--format|--column", p.remedy) for p in reading.problems)
    else:
        assert list(zip(*(data(reading)[name] for name in names), strict=True)) == rows


def as_spark(rows, delimiter):
    """Spark's defaults: quotes only where needed, and a backslash before a quote or itself."""

    def cell(text):
        if re.search(f'[{delimiter}"\n]', text):
            return '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'
        return text

    return "".join(delimiter.join(cell(str(x)) for x in row) + "\n" for row in rows)


tables = st.lists(st.tuples(ids, ids, floats), min_size=1, max_size=6)
NAMES = ["query", "node", "x"]


@reusing_files
@given(
    tables, st.sampled_from(",;\t|"), st.booleans(), st.sampled_from([None, "gzip", "bz2", "xz"])
)
def test_what_pandas_writes_as_csv(read, rows, delimiter, index, compression):
    frame, stream = pd.DataFrame(rows, columns=NAMES), io.BytesIO()
    frame.to_csv(stream, sep=delimiter, index=index, compression=compression)
    check_read_back(read(stream.getvalue(), decimal="."), NAMES, rows)


@reusing_files
@given(tables, st.sampled_from(",;\t|"))
def test_what_pandas_writes_without_a_header(read, rows, delimiter):
    text = pd.DataFrame(rows).to_csv(sep=delimiter, index=False, header=False)
    word = next(word for word, own in DELIMITERS.items() if own == delimiter)
    columns, words = {"query": "1", "node": "2"}, f"headerless,{word},quoted,no-comments"
    found = data(read(text, columns=columns, format=words))
    assert list(zip(found["query"], found["node"], found["column3"], strict=True)) == rows


@reusing_files
@given(st.lists(st.tuples(ids | st.just("2020-01-01"), ids, st.integers(-9, 9)), min_size=1))
def test_what_pandas_writes_as_json_lines(read, rows):
    text = pd.DataFrame(rows, columns=NAMES).to_json(orient="records", lines=True)
    assert list(zip(*(data(read(text))[name] for name in NAMES), strict=True)) == rows


slashed = st.text('ab ,\t"\\', min_size=1, max_size=6).filter(lambda s: s == s.strip())


@reusing_files
@given(st.lists(st.tuples(slashed, slashed, floats), min_size=1), st.sampled_from(",\t"))
def test_what_spark_writes(read, rows, delimiter):
    text = as_spark([NAMES, *rows], delimiter)
    if "=escaped" in notices(reading := read(text)):  # it is also sound in the usual dialect
        reading = read(text, format="escaped")
    assert list(zip(*(data(reading)[name] for name in NAMES), strict=True)) == rows


words = st.text("ab07é_-.:/", min_size=1, max_size=4).filter(
    lambda word: not re.search("::|^//$", word)
)
weights = st.sampled_from([float, np.float64]).flatmap(lambda kind: floats.map(kind))


@reusing_files
@given(
    st.dictionaries(st.tuples(words, words), weights, min_size=1, max_size=6),
    st.sampled_from(" \t,;"),
    st.sampled_from([True, False, ["weight"]]),
)
def test_what_networkx_writes(read, edges, delimiter, attributes):
    graph, stream = nx.DiGraph([(*ends, {"weight": w}) for ends, w in edges.items()]), io.BytesIO()
    nx.write_edgelist(graph, stream, delimiter=delimiter, data=attributes)
    names = ["source", "target", "weight"][: 3 if attributes else 2]
    rows = [row[: len(names)] for row in graph.edges(data="weight")]
    check_read_back(read(stream.getvalue(), "edges"), names, rows)


@reusing_files
@given(
    st.integers(0, 10**6),
    st.sampled_from([np.asarray, sparse.coo_array]),
    st.sampled_from([0, 1, -1]),
    st.sampled_from([int, float]),
)
def test_what_scipy_writes(read, seed, form, mirror, kind):
    matrix = np.random.default_rng(seed).integers(-1, 3, (4, 4)).astype(kind)
    matrix, stream = matrix + mirror * matrix.T, io.BytesIO()
    mmwrite(stream, form(matrix))
    found, back = data(read(stream.getvalue(), "edges")), np.zeros((4, 4))
    at = tuple(np.array(found[end], int) - 1 for end in ("source", "target"))
    np.add.at(back, at, found["weight"])
    assert np.array_equal(back, matrix)
    assert len(found["weight"]) == np.count_nonzero(matrix)
