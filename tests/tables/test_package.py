"""What workers need of the readers: results that pickle, and no heavy imports."""

import pickle
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sprank.tables.discovery import find_parts
from sprank.tables.reading import read_part
from sprank.tables.source import Selection, Source
from tests.tables.support import data


def test_parts_and_readings_reach_workers_and_return():
    source = Source(edges=pa.table({"source": ["a", "b"], "target": ["b", "c"]}))
    (part,) = pickle.loads(pickle.dumps(find_parts(source, "edges")))
    reading = pickle.loads(pickle.dumps(read_part(part, Source(), Selection())))
    assert data(reading) == {"source": ["a", "b"], "target": ["b", "c"]}


@pytest.mark.slow
def test_clean_parquet_is_read_without_heavy_imports(tmp_path):
    table = pa.table({"query": ["q"], "node": ["a"], "x": [0.5], "label": [1]})
    pq.write_table(table, tmp_path / "t.parquet")
    script = """
import sys
from sprank.tables.discovery import find_parts
from sprank.tables.reading import read_part
from sprank.tables.source import Selection, Source
source = Source(nodes=sys.argv[1], labels=sys.argv[1])
for kind in ("nodes", "labels"):
    assert len(read_part(find_parts(source, kind)[0], source, Selection()).keys) == 1
assert not {"pyarrow.dataset", "ray", "numba"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "t.parquet"], check=True)
