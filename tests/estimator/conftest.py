"""Each test runs on both kinds of data, and may run on the frames of both libraries."""

import polars as pl
import pytest

from tests.estimator.support import KINDS


@pytest.fixture(params=KINDS)
def tables(request):
    return KINDS[request.param]


@pytest.fixture(params=[lambda frame: frame, pl.from_pandas], ids=["pandas", "polars"])
def library(request):
    return lambda tables: {name: request.param(frame) for name, frame in tables.items()}
