"""This process as a Ray driver, and afterwards as it was before."""

import logging
import os
import secrets
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import ray
from ray._private import ray_constants
from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

from sprank.cluster.private import private_ray
from sprank.cluster.waiting import signals_held
from sprank.errors import InputError, SprankError

_PACKAGE = Path(__file__).parents[1]
_KNOCK_SECONDS = 10


@contextmanager
def session(
    address: str | None, in_job: bool, cpus: int | None, timeout: float
) -> Iterator[dict[str, str]]:
    """Be connected to Ray. Gives the environment variables that the actors are to set."""
    with ExitStack() as stack:
        environment = {}
        if ray.is_initialized():
            pass
        elif in_job:
            stack.enter_context(_driver(address or "auto"))
        elif address:
            _knock(address)
            code = {"py_modules": [str(_PACKAGE)], "excludes": ["__pycache__"]}
            stack.enter_context(_driver(address, runtime_env=code))
        else:
            stack.enter_context(_private_driver(cpus, timeout))
            environment["HOME"] = os.path.expanduser("~")  # where cloud credentials are
        yield environment


@contextmanager
def _private_driver(cpus: int | None, timeout: float) -> Iterator[None]:
    credentials = {"RAY_AUTH_TOKEN": secrets.token_hex(32)}
    tokens = AuthenticationTokenLoader.instance()
    with ExitStack() as stack:
        address = stack.enter_context(private_ray(cpus, credentials, timeout))
        stack.callback(tokens.reset_cache)
        with (
            patch.dict(os.environ, credentials),
            patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),  # loopback only
        ):
            tokens.reset_cache()
            stack.enter_context(_driver(address))
        yield


@contextmanager
def _driver(address: str, **options: Any) -> Iterator[None]:
    try:
        _initialise(address, **options)
        yield
    finally:
        with signals_held():
            ray.shutdown()


def _initialise(address: str, **options: Any) -> None:
    # Ray reads its switches when it is imported, which the calling program may have done.
    switches = patch.multiple(
        ray_constants, RAY_ENABLE_UV_RUN_RUNTIME_ENV=False, RAY_DISABLE_FAILURE_SIGNAL_HANDLER=True
    )
    with signals_held(), switches, patch("ray._private.utils.set_sigterm_handler"):
        try:
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)
        except (OSError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
            raise SprankError(f"Cannot join the Ray cluster at {address}: {error}") from error


def _knock(address: str) -> None:
    """Fail at once where nothing listens; Ray would go on trying for minutes."""
    if address == "auto":
        return
    host, _, port = address.rpartition(":")
    if "/" in host or not (host and port.isdecimal() and int(port) < 1 << 16):
        raise InputError(
            f"The address {address!r} is neither 'auto' nor the head node's HOST:PORT, such as "
            "10.0.0.1:6379. From outside the cluster, use `ray job submit`."
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), _KNOCK_SECONDS).close()
    except OSError as error:
        raise SprankError(
            f"No Ray cluster answers at {address}: {error.strerror or error}."
        ) from error
