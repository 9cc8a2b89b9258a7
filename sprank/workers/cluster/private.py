"""Starts and ends the process that hosts a private Ray."""

import os
import select
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from sprank.errors import SprankError
from sprank.workers.cluster import host

_CLEANUP_SECONDS = 10


@contextmanager
def private_ray(cpus: int | None, credentials: dict[str, str], timeout: float) -> Iterator[str]:
    """The address of a Ray on loopback, which is gone when the context or this process ends."""
    if not hasattr(os, "fork"):
        raise SprankError("sprank cannot start Ray on Windows. Use --workers 0, or WSL.")
    # The path is spelt out because Ray's private home hides packages installed under the real one.
    path = os.pathsep.join(os.path.abspath(folder) for folder in sys.path)
    with tempfile.TemporaryFile() as messages:
        process = subprocess.Popen(
            [sys.executable, "-P", host.__file__, str(cpus or 0)],
            env={**os.environ, **credentials, "PYTHONPATH": path},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=messages,
            start_new_session=True,  # Ctrl-C is for the driver, which then winds up in order
        )
        try:
            assert process.stdout
            yield _read_address(process.stdout, messages, timeout)
        finally:
            _end(process)


def _read_address(output: IO[bytes], messages: IO[bytes], timeout: float) -> str:
    if not select.select([output], [], [], timeout)[0]:
        raise SprankError(f"Ray did not start in {timeout:g} s. Use --workers 0 to run without it.")
    if address := output.readline().decode().strip():
        return address
    messages.seek(0)
    reason = messages.read().decode(errors="replace").strip().rpartition("\n")[2]
    raise SprankError(f"Ray did not start: {reason}\nUse --workers 0 to run without it.")


def _end(process: subprocess.Popen[bytes]) -> None:
    assert process.stdin
    assert process.stdout
    with suppress(BrokenPipeError), process.stdin, process.stdout:
        process.stdin.write(b"end")  # closing is not enough while a fork of ours has the pipe
    with suppress(subprocess.TimeoutExpired):
        process.wait(_CLEANUP_SECONDS)
