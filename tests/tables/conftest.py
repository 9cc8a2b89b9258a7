import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sprank.tables.discovery import find_parts
from sprank.tables.reading import read_part
from sprank.tables.source import Selection, Source


@pytest.fixture
def read(tmp_path):
    """Read text, bytes, or columns saved as Parquet, as the one part of a table."""

    def run(content, kind="nodes", *, columns=None, decimal=None, format="", **selection):
        path = tmp_path / kind
        if isinstance(content, dict):
            pq.write_table(pa.table(content), path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        source = Source(
            **{kind: path}, columns=columns or {}, decimal=decimal, formats={kind: format}
        )
        (part,) = find_parts(source, kind)
        return read_part(part, source, Selection(**selection))

    return run
