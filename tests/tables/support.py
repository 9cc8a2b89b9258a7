"""What the tests of the readers share, and the checks on the package as a whole."""

import pickle
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sprank.tables import find_parts, read_part
from sprank.tables.names import Naming
from sprank.tables.source import Selection, Source

EDGES = Naming.of({}, Source(), "edges")


@pytest.fixture
def read(tmp_path):
    """Read text, bytes, or columns saved as Parquet, as the one part of a table."""

    def run(content, kind="nodes", *, columns=None, decimal=None, words="", **selection):
        path = tmp_path / kind
        if isinstance(content, dict):
            pq.write_table(pa.table(content), path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        source = Source(
            **{kind: path}, columns=columns or {}, decimal=decimal, formats={kind: words}
        )
        (part,) = find_parts(source, kind)
        return read_part(part, source, Selection(**selection))

    return run


def data(reading):
    """The columns of a reading that has no problems."""
    assert reading.problems == []
    return reading.keys.to_pydict() | reading.features.to_pydict()


def notices(reading):
    return " ".join(map(str, reading.notices))


def message(reading):
    """The one problem of a reading."""
    (problem,) = reading.problems
    return str(problem)


def test_parts_and_readings_reach_workers_and_return():
    source = Source(edges=pa.table({"source": ["a", "b"], "target": ["b", "c"]}))
    (part,) = pickle.loads(pickle.dumps(find_parts(source, "edges")))
    reading = pickle.loads(pickle.dumps(read_part(part, Source(), Selection())))
    assert data(reading) == {"source": ["a", "b"], "target": ["b", "c"]}


def test_clean_parquet_is_read_without_heavy_imports(tmp_path):
    table = pa.table({"query": ["q"], "node": ["a"], "x": [0.5], "label": [1]})
    pq.write_table(table, tmp_path / "t.parquet")
    script = """
import sys
from sprank.tables import find_parts, read_part
from sprank.tables.source import Selection, Source
source = Source(nodes=sys.argv[1], labels=sys.argv[1])
for kind in ("nodes", "labels"):
    assert len(read_part(find_parts(source, kind)[0], source, Selection()).keys) == 1
assert not {"pandas", "pyarrow.dataset", "ray", "numba"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "t.parquet"], check=True)
