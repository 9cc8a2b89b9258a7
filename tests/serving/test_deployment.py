"""The manual's examples: behind a web server, and compiled ahead for a read-only install."""

import json
import os
import pickle
import platform
import shlex
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection

import pytest
from werkzeug.serving import make_server

from sprank import SupervisedPageRank
from tests.serving.support import KINDS, case
from tests.test_docs import ROOT, blocks, commands

PAGE = "docs/serving.md"
pytestmark = pytest.mark.slow


def post(port, body):
    with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("POST", "/top", body, {"Content-Type": "application/json"})
        response = connection.getresponse()
        return response.status, json.load(response)


def test_the_examples_and_the_web_service(sprank, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data/network", tmp_path / "data/network")
    monkeypatch.chdir(tmp_path)
    sprank(*commands(PAGE)[0])
    names = {"__name__": "app"}
    for block in blocks(PAGE, "python"):
        exec(block, names)
    assert len(names["best"]) == 5
    assert names["scores"].sum() == pytest.approx(1)
    assert "new" in dict(names["changed"])

    body = shlex.split(blocks(PAGE, "sh")[1].splitlines()[1])[2]
    seeds = json.loads(body) | {"query": ["q"]}
    expected = SupervisedPageRank.load("runs/network").predict("data/network", seeds=seeds, top=5)
    expected = [[row["node"], row["score"]] for row in expected.to_pylist()]
    server = make_server("127.0.0.1", 0, names["app"], threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(post, [server.port] * 8, [body] * 8)) == [(200, expected)] * 8
        status, answer = post(server.port, '["n1"]')
    finally:
        server.shutdown()
    assert status == 400
    assert "lacks columns" in answer["error"]


SERVICE = """
import os, pickle, sys
import numba.core.event
import sprank

assert sprank.__file__.startswith(os.getcwd())
for folder in "sprank/kernels/network/__pycache__", os.environ.get("NUMBA_CACHE_DIR", "."), ".":
    try:
        os.mkdir(folder + "/probe")
        sys.exit(folder + " can be written")
    except PermissionError:
        pass
with numba.core.event.install_recorder("numba:compile") as compiled:
    for tables, model in pickle.load(sys.stdin.buffer):
        nodes, edges, seeds = tables.values()
        ranker = pickle.loads(pickle.dumps(sprank.Ranker(model, tables)))
        ranker.remove(nodes=nodes["node"], edges=edges)
        ranker.add(nodes=nodes, edges=edges)
        assert ranker.top(seeds.drop(columns="query").drop_duplicates("node"))
        rows = nodes.merge(seeds.drop(columns="candidate"))
        ranker.scores(rows, ([0, 1], [1, 1]), edge_features=edges[:2])
        ranker.scores(rows[:1], ([], []))
print(len(compiled.buffer))
"""


@pytest.mark.parametrize("with_variables", [True, False])
def test_a_read_only_install_answers_without_compiling(tmp_path, with_variables):
    """As root, the service gives up the right to write where permissions forbid it."""
    limit = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if limit and not shutil.which("setpriv"):
        pytest.skip("root can write anywhere")
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "sprank", tmp_path / "sprank", ignore=ignored)
    (tmp_path / "sprank/kernels/network/__pycache__").mkdir()
    variables, build = map(shlex.split, blocks(PAGE, "dockerfile")[0].splitlines())
    environment = {"PATH": os.environ["PATH"], "HOME": str(tmp_path), "PYTHONPATH": str(tmp_path)}
    if with_variables:
        environment |= dict(variable.split("=") for variable in variables[1:])
        environment["NUMBA_CACHE_DIR"] = str(tmp_path / "kernels")
        if platform.machine() != "x86_64":
            environment["NUMBA_CPU_NAME"] = "generic"

    def run(*command, given=b""):
        done = subprocess.run(
            command, input=given, capture_output=True, cwd=tmp_path, env=environment
        )
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout

    run(sys.executable, *build[2:])
    cases = pickle.dumps([case(0, kind, hops) for kind in KINDS for hops in [(), (1, 1)]])
    run("chmod", "-R", "a-w", ".")
    try:
        assert run(*limit, sys.executable, "-c", SERVICE, given=cases) == b"0\n"
    finally:
        run("chmod", "-R", "u+w", ".")
