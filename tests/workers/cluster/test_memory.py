"""A worker that is refused memory."""

import numpy as np
import pyarrow as pa
import pytest

from sprank.cli import check
from sprank.workers.cluster import connect

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("allocate", [pa.allocate_buffer, np.ones])
def test_no_memory_on_a_worker_is_one_line(sprank, monkeypatch, allocate):
    def greedy(**_):
        with connect(1, None) as workers:
            workers.map(allocate, [1 << 56])

    monkeypatch.setattr(check.command, "callback", greedy)
    (line,) = sprank("check", status=1).err.splitlines()
    assert line.startswith("Error: Out of memory.")
