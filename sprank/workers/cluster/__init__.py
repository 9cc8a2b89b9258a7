"""Workers on Ray. Nothing else in sprank imports Ray, and this package does so only to connect."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager

from sprank.errors import InputError
from sprank.storage import Location, retries
from sprank.threads import using
from sprank.workers.seam import Workers

_UNPACKED_BY_RAY = "/runtime_resources/working_dir_files/"


@contextmanager
def connect(
    workers: int | None, address: str | None, threads: int | None = None
) -> Iterator[Workers]:
    """Ray actors as workers: so many of one thread, or else one on each node with its free CPUs.

    They run on the Ray that this program has initialised, else on the cluster at `address` or
    around this job, else on a private Ray that lasts as long as the context. `threads` sets the
    threads of each, and of the driver.
    """
    from sprank.workers.cluster.pool import Deadlines, Pool
    from sprank.workers.cluster.session import session
    from sprank.workers.cluster.shards import RayWorkers

    if workers is not None and workers < 1:
        raise InputError(f"Ray needs at least 1 worker, not {workers}.")
    deadlines = Deadlines()
    with (
        session(address, in_job(), workers, deadlines.start) as (environment, is_private),
        closing(Pool(deadlines, environment | retries.environment())) as pool,
        using(threads),
    ):
        pool.start(workers, threads, is_private)
        yield RayWorkers(pool)


def in_job() -> bool:
    """Whether Ray's Jobs API started this process."""
    return "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ


def refuse_temporary(location: Location) -> None:
    """Refuse an output that would be deleted with the job's copy of its working directory."""
    if in_job() and location.is_local and _UNPACKED_BY_RAY in os.path.realpath(location.path):
        raise InputError(
            f"{location} is in the job's temporary working folder, which Ray deletes. Write to "
            "object storage (s3://BUCKET/...) or to an absolute path that every node shares."
        )
