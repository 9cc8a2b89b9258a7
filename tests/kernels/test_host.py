"""A program that uses sprank keeps its own Numba functions and settings, and may fork."""

import subprocess
import sys

import pytest

from tests.test_docs import ROOT

pytestmark = pytest.mark.slow


def run(script, folder):
    """From a file, since Numba caches no other function."""
    (folder / "host.py").write_text(script)
    command = [sys.executable, "-c", f"import runpy; runpy.run_path({str(folder / 'host.py')!r})"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


OWN_NUMBA = """
import gc, logging, os, signal, sys, warnings
import numba, numpy as np, pandas, pyarrow, scipy.optimize, scipy.stats
from numba.core import event
from numba.core.registry import cpu_target

def state():
    config = {name: value for name, value in vars(numba.config).items() if name.isupper()}
    return (
        config, dict(os.environ), list(warnings.filters), np.geterr(), gc.isenabled(),
        gc.get_threshold(), sys.getrecursionlimit(), signal.getsignal(signal.SIGINT),
        list(logging.root.handlers), pyarrow.cpu_count(), np.random.get_state()[1].tobytes(),
        dict(cpu_target.target_context.cached_internal_func),
    )

class Watch(event.Listener):
    def on_start(self, _): collects.add(gc.isenabled())
    def on_end(self, _): pass

before, collects = state(), set()
from sprank import Ranker
from sprank.kernels.compile import kernel
assert Ranker("pagerank", {"edges": {"source": ["a"], "target": ["b"]}}).top(["a"])
space = {}
exec("def power(x, n): return x ** n", space)
with event.install_listener("numba:run_pass", Watch()):
    assert kernel(space["power"])(2.0, 3) == 8
assert collects == {True} and state() == before

@numba.njit
def with_objects(x):
    with numba.objmode(y="float64"):
        y = float(str(x))
    return y + 1

@numba.jit(forceobj=True)
def with_a_lifted_loop(n):
    anything, total = object(), 0
    for i in range(n):
        total += i
    return total

@numba.njit(cache=True)
def plain(values, divisor):
    values[0] += abs(values[1])
    return values[0] / divisor

assert (with_objects(1.5), with_a_lifted_loop(5), plain(np.array([1.0, -3]), 2)) == (2.5, 10, 2)
try:
    plain(np.ones(2), 0)
except ZeroDivisionError:
    print("hits", len(plain.stats.cache_hits))
"""


def test_the_hosts_own_functions_and_settings(tmp_path):
    assert [run(OWN_NUMBA, tmp_path) for _ in range(2)] == ["hits 0", "hits 1"]


RANKING = """
import sys
from sprank import Ranker

edges = {"source": ["a", "a", "b"], "target": ["b", "c", "a"]}
print(Ranker("pagerank", {"edges": edges}).top(["a"]))
print("sprank.kernels.numba_internals" in sys.modules)
"""

OTHER_NUMBA = """
import os
os.environ["NUMBA_CACHE_DIR"] = os.path.dirname(__file__)
from numba.core import caching
del caching.CompileResultCacheImpl
"""


def test_a_numba_without_the_private_names_gives_the_same_answers(tmp_path):
    usual, plain = (
        run(script, tmp_path).splitlines() for script in (RANKING, OTHER_NUMBA + RANKING)
    )
    assert (usual[1], plain[1]) == ("True", "False")
    assert plain[0] == usual[0]
    assert list(tmp_path.rglob("*.nbc"))


FORKING = """
import os, signal, threading, traceback
import numpy as np, pandas as pd
from sprank import Ranker

def in_a_child(work):
    if not (child := os.fork()):
        signal.alarm(100)
        try:
            work()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0

def started(work):
    (thread := threading.Thread(target=work, daemon=True)).start()
    return thread

def use():
    edge = {"source": ["child"], "target": ["0"]}
    ranker.add(edges=pd.DataFrame(edge))
    assert "0" in dict(ranker.top(["child", "unknown"]))
    ranker.remove(edges=edge)
    assert ranker.scores({"x": [1, 1]}, ([0], [1])).sum() > 0.99

ends = np.random.default_rng(0).integers(2000, size=(20000, 2))
ranker = Ranker("pagerank", {"edges": pd.DataFrame(ends, columns=["source", "target"])})
"""

BUSY = """
def change():
    while not done.is_set():
        ranker.add(edges=pd.DataFrame({"source": ["new"] * 500, "target": range(500)}))
        ranker.remove(nodes=["new"])

def ask():
    while not done.is_set():
        ranker.top(["1", "2"])
        ranker.top(["1", "unknown"])

done = threading.Event()
threads = [started(work) for work in (change, ask, ask)]
for _ in range(20):
    in_a_child(use)
assert all(thread.is_alive() for thread in threads)
done.set()
for thread in threads:
    thread.join()
"""

STUCK = """
from sprank.serving import changes
from sprank.kernels import forks

def waiting(*arguments):
    changes.with_edges = real
    inside.set()
    forked.wait()
    return real(*arguments)

inside, forked, forks._TIMEOUT = threading.Event(), threading.Event(), 0.1
real, changes.with_edges = changes.with_edges, waiting
thread = started(lambda: ranker.add(edges={"source": ["late"], "target": ["1"]}))
inside.wait()
in_a_child(use)
forked.set()
thread.join()
assert "1" in dict(ranker.top(["late"]))
"""

COMPILING = """
from numba.core import event
from sprank.kernels.compile import kernel

class Watch(event.Listener):
    def on_start(self, _): inside.set()
    def on_end(self, _): pass

def compiled():
    space = {}
    exec("def total(values): return values.sum()", space)
    assert kernel(space["total"])(np.ones(3)) == 3

inside = threading.Event()
event.register("numba:compile", Watch())
thread = started(compiled)
inside.wait()
in_a_child(lambda: (compiled(), started(compiled).join(), use()))
thread.join()
started(compiled).join()
"""


@pytest.mark.parametrize("scene", [BUSY, STUCK, COMPILING], ids=["busy", "stuck", "compiling"])
def test_a_child_works_whatever_other_threads_were_doing(scene, tmp_path):
    assert run(f"{FORKING}{scene}\nuse()\nprint('done')", tmp_path) == "done"
