"""Work in one process needs nothing that only POSIX has. This is no run on Windows itself."""

import subprocess
import sys

import pytest

from tests.data import write_random

WITHOUT_POSIX = """
import importlib, os, pkgutil, select, signal, sys
import click, numba, pyarrow.parquet, pydantic, rich.progress, scipy.optimize, scipy.stats
import langchain_core.retrievers, llama_index.core

for name in "fcntl grp pty pwd resource syslog termios tty".split():
    sys.modules[name] = None
for module, names in {
    os: "O_CLOEXEC O_DIRECTORY O_NOFOLLOW O_NONBLOCK chown fdatasync fork geteuid getpgid getuid "
    "killpg lockf mkfifo pread pwrite sched_getaffinity setpgid setsid statvfs sync sysconf",
    select: "epoll poll",
    signal: "SIGALRM SIGCHLD SIGHUP SIGKILL SIGPIPE SIGQUIT SIGUSR1 SIGUSR2 alarm pause "
    "pthread_kill pthread_sigmask setitimer siginterrupt sigwait",
}.items():
    for name in names.split():
        vars(module).pop(name, None)

def open_no_folder(path, *args, usual=os.open, **kwargs):
    if os.path.isdir(path):
        raise PermissionError(13, "Permission denied")
    return usual(path, *args, **kwargs)

os.open = open_no_folder
import sprank
for module in pkgutil.walk_packages(sprank.__path__, "sprank."):
    if not module.name.startswith(("sprank.workers.cluster.", "sprank.__main__")):
        importlib.import_module(module.name)
sprank.cli.main(sys.argv[1:])
"""


def without_posix(*arguments):
    command = [sys.executable, "-c", WITHOUT_POSIX, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.slow
def test_training_and_ranking(sprank, tmp_path):
    data = write_random(tmp_path / "data")
    for name, run in [("usual", sprank), ("bare", without_posix)]:
        out = tmp_path / name
        trained = run("train", data, "--out", out, "--steps", 5, "--workers", 0)
        ranked = run("rank", data, out, "--out", f"{out}.csv", "--workers", 0)
    assert (trained.returncode, ranked.returncode) == (0, 0), trained.stderr + ranked.stderr
    assert (tmp_path / "bare.csv").read_bytes() == (tmp_path / "usual.csv").read_bytes()


def test_a_private_ray_is_refused_where_there_is_no_fork(sprank, tmp_path, monkeypatch):
    monkeypatch.delattr("os.fork")
    data = write_random(tmp_path / "data")
    outcome = sprank("train", data, "--out", tmp_path / "run", "--workers", 1, status=1)
    assert "Use --workers 0" in outcome.err
