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
_GRPC_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_ADDRESS_HELP = (
    "Give 'auto' or the head node's HOST:PORT, such as 10.0.0.1:6379. "
    "From outside the cluster, use `ray job submit`."
)

_SWITCHES: dict[str, Any] = {
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": False,  # would upload the current folder under `uv run`
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": True,  # would print a stack trace at SIGTERM
    "NUM_REDIS_GET_RETRIES": 1,  # each try to reach the head lasts 40 s
}
"""Ray reads these from the environment on import, which the calling program may have done."""


@contextmanager
def session(
    address: str | None, in_job: bool, cpus: int | None, timeout: float
) -> Iterator[dict[str, str]]:
    """Be connected to Ray. Gives the environment variables that the actors are to set."""
    if ray.is_initialized():
        yield {}
    elif address or in_job:
        if address and address != "auto":
            _knock(address)
        code = {"py_modules": [str(_PACKAGE)], "excludes": ["__pycache__"]}
        with _driver(address or "auto", runtime_env=None if in_job else code):
            yield {}
    else:
        with _private_driver(cpus, timeout):
            yield {"HOME": os.path.expanduser("~")}  # where cloud credentials are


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
    with (
        signals_held(),
        patch.multiple(ray_constants, **_SWITCHES),
        patch("ray._private.utils.set_sigterm_handler"),
        patch("ray._private.worker.listen_error_messages"),  # prints to standard output
    ):
        try:
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)
        except (OSError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
            raise SprankError(f"Cannot join the Ray cluster at {address}: {error}") from error


def _knock(address: str) -> None:
    """Fail at once where no head node listens; Ray would go on trying, deaf to Ctrl-C."""
    host, _, port = address.rpartition(":")
    if "/" in host or not (host and port.isdecimal() and int(port) < 1 << 16):
        raise InputError(f"The address {address!r} is not valid. {_ADDRESS_HELP}")
    try:
        with socket.create_connection((host.strip("[]"), int(port)), _KNOCK_SECONDS) as connection:
            connection.sendall(_GRPC_GREETING)
            answer = connection.recv(64)
    except ConnectionResetError:
        return  # a head that insists on TLS
    except OSError as error:
        reason = error.strerror or error
        raise SprankError(f"No Ray cluster answers at {address}: {reason}.") from error
    if answer.startswith(b"HTTP/"):
        raise InputError(f"{address} is a web server, perhaps Ray's dashboard. {_ADDRESS_HELP}")
