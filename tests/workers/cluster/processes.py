"""Watching and ending the processes that a test started, always by their ids."""

import secrets
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

LOOPBACK = "127.0.0.1"
PROJECT = Path(__file__).parents[3]
PATIENCE = 180
"""Seconds after which a test gives up waiting; a limit on a hang, not a measure of speed."""


def free_port():
    """Below the ports that the system hands out, one of which Ray might get in the meantime."""
    while True:
        port = 24_000 + secrets.randbelow(8_000)
        with suppress(OSError), socket.create_server((LOOPBACK, port)):
            return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return result


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_until_gone(processes):
    wait_until(lambda: not any(map(is_alive, processes)))


def actors_below(process):
    actors = []
    for child in process.children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            if "".join(child.cmdline()).startswith("ray::SprankWorker"):
                actors.append(child)
    return actors


@contextmanager
def python(*arguments, **options):
    """Run Python in a process group of its own, as a shell would; end what is left of it."""
    command = [sys.executable, *map(str, arguments)]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    options = {"cwd": PROJECT, **pipes, **options}
    with psutil.Popen(command, text=True, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            _kill_family(process)


def _kill_family(process):
    with suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
