"""A script that runs a private Ray until its standard input ends or says anything.

It prints Ray's address. Since it watches a pipe, it also cleans up after a driver that was killed.
"""

import ctypes
import os
import select
import shutil
import signal
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from sprank.errors import SprankError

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


def main(cpus: int | None) -> None:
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
        _end(group)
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


def _end(group: int) -> None:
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
    main(int(sys.argv[1]) or None)
