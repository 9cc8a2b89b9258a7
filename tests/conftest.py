from dataclasses import dataclass

import pytest
from hypothesis import settings

from sprank.cli import main
from sprank.engines.per_query import PerQueryEngine
from tests.s3 import Proxy, serve_bucket

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
PerQueryEngine._wide_work = (
    10**18
)  # small data gets wide lanes here, and narrow ones in subprocesses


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
