"""Ids beyond what one Arrow array holds are refused with a message."""

import pyarrow as pa
import pyarrow.compute as pc
import pytest

from sprank import InputError
from sprank.datasets.assemble import TableRows, assemble_network
from sprank.tables.strict.cells import as_ids


@pytest.mark.slow
def test_a_network_with_more_than_2_gib_of_ids():
    """Slices of one buffer, so that the input itself is small."""
    text, size = pa.py_buffer(b"a" * (2**20 + 2100)), 2**20
    offsets = (pa.array([0, size + at], pa.int32()).buffers()[1] for at in range(2100))
    ids = pa.chunked_array(pa.StringArray.from_buffers(1, own, text) for own in offsets)
    assert pc.sum(pc.binary_length(ids)).as_py() > 2**31
    with pytest.raises(InputError, match="more than 2 GiB as text"):
        assemble_network(
            None, TableRows(pa.table({"source": ids, "target": ids}), pa.table({})), []
        )


def test_a_column_with_more_than_2_gib_in_one_piece():
    offsets, untouched = pa.array([0, 2**31]).buffers()[1], pa.allocate_buffer(2**31)
    with pytest.raises(InputError, match="2 GiB of ids in one piece"):
        as_ids(pa.chunked_array([pa.LargeStringArray.from_buffers(1, offsets, untouched)]))
