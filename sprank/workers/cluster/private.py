"""A private Ray, and the process that hosts it: this file, run as a script.

The host prints Ray's address, and runs it until its standard input ends or says anything. Since it
watches a pipe, it also cleans up after a driver that was killed.
"""

import ctypes
import os
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from sprank.errors import SprankError
from sprank.messages import option

_CLEANUP_SECONDS = 10
_SET_CHILD_SUBREAPER = 36
_LONGEST_TEMP_DIR = 20
"""Ray puts sockets deep below its folder, and a socket's path has at most 103 bytes."""

_ENVIRONMENT = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # loopback only, on any system
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_GRAFANA_HOST": "DISABLED",
    "OMP_NUM_THREADS": "1",
}


@contextmanager
def private_ray(cpus: int | None, credentials: dict[str, str], timeout: float) -> Iterator[str]:
    """The address of a Ray on loopback, which is gone when the context or this process ends."""
    if not hasattr(os, "fork"):
        raise SprankError(
            f"sprank cannot start Ray on Windows. Use {option('workers', 0)}, or WSL."
        )
    # The path is spelt out because Ray's private home hides packages installed under the real one.
    path = os.pathsep.join(os.path.abspath(folder) for folder in sys.path)
    with tempfile.TemporaryFile() as messages:
        process = subprocess.Popen(
            [sys.executable, "-P", __file__, str(cpus or 0)],
            env={**os.environ, **credentials, "PYTHONPATH": path},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=messages,
            start_new_session=True,  # Ctrl-C is for the driver, which then winds up in order
        )
        assert process.stdin
        assert process.stdout
        try:
            yield _read_address(process.stdout, messages, timeout)
        finally:
            with suppress(BrokenPipeError), process.stdin, process.stdout:
                process.stdin.write(b"end")  # closing is not enough if a fork of ours has the pipe
            with suppress(subprocess.TimeoutExpired):
                process.wait(_CLEANUP_SECONDS)


def _read_address(output: IO[bytes], messages: IO[bytes], timeout: float) -> str:
    remedy = f"Use {option('workers', 0)} to run without it."
    if not select.select([output], [], [], timeout)[0]:
        raise SprankError(f"Ray did not start in {timeout:g} s. {remedy}")
    if address := output.readline().decode().strip():
        return address
    messages.seek(0)
    reason = messages.read().decode(errors="replace").strip().rpartition("\n")[2]
    raise SprankError(f"Ray did not start: {reason}\n{remedy}")


def _host(cpus: int | None) -> None:
    """The script: run Ray in a process group of its own, and leave nothing of it behind."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    is_short = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_TEMP_DIR
    folder = Path(tempfile.mkdtemp(prefix="sprank-", dir=None if is_short else "/tmp"))
    if sys.platform == "linux":  # else Ray's orphans stay zombies until init collects them
        ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    group = os.fork()
    if group == 0:
        os.setpgid(0, 0)
        _serve(folder, cpus)
        return
    try:
        os.setpgid(group, group)
        os.close(sys.stdout.fileno())  # so that the driver sees its end if Ray fails to start
        _wait_for_driver()
    finally:
        _end_group(group)
        shutil.rmtree(folder, ignore_errors=True)


def _serve(folder: Path, cpus: int | None) -> None:
    os.environ.update(_ENVIRONMENT, HOME=str(folder))
    import ray

    from sprank.workers.cluster.internals import start_head

    try:
        start_head(folder, cpus)
    except SprankError as error:
        sys.exit(str(error))
    print(ray.get_runtime_context().gcs_address, flush=True)
    _wait_for_driver()


def _end_group(group: int) -> None:
    """Nothing in Ray is worth saving. Wait for our children, and ask after any others."""
    os.killpg(group, signal.SIGKILL)
    with suppress(ChildProcessError):
        while True:
            os.waitpid(-group, 0)
    with suppress(OSError):
        for _ in range(25):
            os.killpg(group, signal.SIGKILL)
            time.sleep(0.02)


def _wait_for_driver() -> None:
    select.select([sys.stdin], [], [])


if __name__ == "__main__":
    _host(int(sys.argv[1]) or None)
