"""The limit on BLAS's threads stays out of a forked child."""

import subprocess
import sys

import pytest

PROGRAM = """
import os, signal, threading
from threadpoolctl import threadpool_info, threadpool_limits
from sprank.optim import blas

def counts():
    return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

def fit():
    with blas.limited(1):
        inside.set()
        forked.wait()

threadpool_limits(3, "blas")
inside, forked = threading.Event(), threading.Event()
threading.Thread(target=fit).start()
inside.wait()
if not os.fork():
    signal.alarm(20)
    before = counts()
    with blas.limited(1):
        during = counts()
    print(*before, *during, *counts(), flush=True)
    os._exit(0)
forked.set()
os.wait()
"""


@pytest.mark.slow
def test_a_child_that_is_forked_during_a_fit_has_the_hosts_setting():
    assert subprocess.check_output([sys.executable, "-c", PROGRAM]).split() == [b"3", b"1", b"3"]
