"""What the tests of the readers share."""

from sprank.tables.lenient.names import TableSpec
from sprank.tables.source import Source

EDGES = TableSpec.of({}, Source(), "edges")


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
