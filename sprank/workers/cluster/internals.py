"""Every name of Ray's that is not its public API, and what happens where a version lacks it.

Most only make Ray quieter or an error sooner, and sprank does without them. A private Ray is
refused where one is missing that keeps it on loopback.
"""

import importlib
import json
import mmap
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from operator import attrgetter
from pathlib import Path
from typing import Any

import ray

from sprank.errors import SprankError
from sprank.messages import option

_CONSTANTS = "ray._private.ray_constants"
_USAGE_HEAD = "dashboard/modules/usage_stats/usage_stats_head.py"
_CLOUD_CONFIG = "ray_bootstrap_config.yaml"
"""Unless this file is in its home, a head node asks cloud metadata services where it is."""


def _nothing(*_: Any, **__: Any) -> None:
    pass


_QUIET_DRIVER = {
    # Ray reads these three from the environment on import, which the caller may have done.
    (_CONSTANTS, "RAY_ENABLE_UV_RUN_RUNTIME_ENV"): False,  # would upload the current folder
    (_CONSTANTS, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER"): True,  # would print a stack at SIGTERM
    (_CONSTANTS, "NUM_REDIS_GET_RETRIES"): 1,  # each try to reach the head lasts 40 s
    ("ray._private.utils", "set_sigterm_handler"): _nothing,
    ("ray._private.worker", "listen_error_messages"): _nothing,  # prints to standard output
}

_SYSTEM_CONFIG = {
    "process_group_cleanup_enabled": False,  # workers stay in the group that the host ends
    "enable_metrics_collection": False,
    "task_events_report_interval_ms": 0,
    "worker_niceness": 0,
}


def quiet_driver() -> AbstractContextManager[None]:
    """For `ray.init`: leave the caller's signals, output and current folder alone."""
    return _replaced(_QUIET_DRIVER)


def loopback_driver() -> AbstractContextManager[None]:
    """For `ray.init`: take the loopback address, rather than look for a route to the internet."""
    if _find(_CONSTANTS, "ENABLE_RAY_CLUSTER") is None:
        raise _unconfined("listening on the network")
    return _replaced({(_CONSTANTS, "ENABLE_RAY_CLUSTER"): False})


def start_head(folder: Path, cpus: int | None) -> None:
    """Start a Ray whose home is `folder`, if it heeds the switches that keep it on loopback."""
    if _find(_CONSTANTS, "ENABLE_RAY_CLUSTER") is not False:
        raise _unconfined("listening on the network")
    if _call("ray._common.usage.usage_lib", "_usage_stats_report_url") != "disabled":
        raise _unconfined("reporting its use")
    if not _mentions(Path(ray.__file__).parent / _USAGE_HEAD, f"~/{_CLOUD_CONFIG}"):
        raise _unconfined("asking cloud metadata services")
    (folder / _CLOUD_CONFIG).write_text("{}")
    # Ray aborts at a setting that it does not know, and only its compiled code has their names.
    library = _find("ray._raylet", "__file__")
    settings = {k: v for k, v in _SYSTEM_CONFIG.items() if library and _mentions(library, k)}
    ray.init(
        address="local",
        num_cpus=cpus,
        num_gpus=0,
        include_dashboard=False,
        log_to_driver=False,
        _temp_dir=str(folder),
        _system_config=settings,
    )


def reread_credentials() -> None:
    """Have Ray take its token from the environment again. A stale one fails in `ray.init`."""
    _call("ray._raylet", "Config.initialize", "")
    if loader := _call("ray._raylet", "AuthenticationTokenLoader.instance"):
        getattr(loader, "reset_cache", _nothing)()


def is_client() -> bool:
    """Whether this program is connected through Ray Client."""
    return bool(_call("ray.util.client", "ray.is_connected"))


def free_resources() -> dict[str, dict[str, float]] | None:
    """By node; None where that is not known."""
    found: Any = _call("ray._private.state", "available_resources_per_node")
    return found if isinstance(found, dict) else None


def has_no_autoscaler() -> bool:
    """Without one, Ray's monitor makes up a node type for each node, named after the node.

    False where that is not known: the monitor of autoscaler v2 writes no such status.
    """
    status = _call("ray.experimental.internal_kv", "_internal_kv_get", b"__autoscaling_status")
    with suppress(AttributeError, LookupError, TypeError, ValueError):
        types = json.loads(status)["autoscaler_report"]["node_type_mapping"]
        return bool(types) and all(name == f"node_{node}" for node, name in types.items())
    return False


def _find(module: str, path: str) -> Any:
    """What has this dotted name in the module, or None."""
    with suppress(Exception):  # some of Ray's objects raise no AttributeError
        return attrgetter(path)(importlib.import_module(module))
    return None


def _call(module: str, path: str, *args: Any) -> Any:
    """The function's result; None if it is gone, or no longer works when called like this."""
    with suppress(Exception):
        return _find(module, path)(*args)
    return None


@contextmanager
def _replaced(values: Mapping[tuple[str, str], object]) -> Iterator[None]:
    """Within this block, each (module, name) that exists has its new value."""
    with ExitStack() as stack:
        for (module, name), value in values.items():
            if (before := _find(module, name)) is not None:
                stack.callback(setattr, sys.modules[module], name, before)
                setattr(sys.modules[module], name, value)
        yield


def _mentions(path: Path | str, text: str) -> bool:
    with (
        suppress(OSError, ValueError),
        open(path, "rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
    ):
        return content.find(text.encode()) >= 0
    return False


def _unconfined(behaviour: str) -> SprankError:
    return SprankError(
        f"sprank cannot keep Ray {ray.__version__} from {behaviour}, so it starts no private Ray. "
        f"Install Ray 2.54 to 2.61, or start Ray yourself and give {option('address')}."
    )
