"""What the tests of the readers share."""

from sprank.tables.names import Naming
from sprank.tables.source import Source

EDGES = Naming.of({}, Source(), "edges")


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
