from dataclasses import dataclass

import pytest
from hypothesis import settings

from sprank.cli import main
from sprank.engines.per_query import PerQueryEngine
from tests.s3 import Proxy, serve_bucket

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def lanes(request, monkeypatch):
    """In slow tests even small data gets wide SIMD lanes, which take long to compile."""
    is_slow = request.node.get_closest_marker("slow")
    monkeypatch.setattr(PerQueryEngine, "_wide_work", 10**18 if is_slow else 0)


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def sprank(capsys):
    """Run a command in this process, and check its exit status."""

    def run(*arguments, status=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as exit:
            main([str(argument) for argument in arguments])
        outcome = Outcome(exit.value.code, *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run


@pytest.fixture(scope="session")
def bucket():
    with serve_bucket() as bucket:
        yield bucket


@pytest.fixture
def proxy(bucket):
    with Proxy(bucket) as proxy:
        yield proxy
