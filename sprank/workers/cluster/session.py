"""This process as a Ray driver, and afterwards as it was before."""

import logging
import os
import secrets
import socket
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import ray

from sprank.errors import InputError, SprankError
from sprank.messages import option, warn
from sprank.workers.cluster import internals
from sprank.workers.cluster.private import private_ray
from sprank.workers.cluster.waiting import signals_held

_PACKAGE = Path(__file__).parents[2]
_PROBE_SECONDS = 10
_GRPC_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
_ADDRESS_HELP = (
    "Give 'auto' or the head node's HOST:PORT, such as 10.0.0.1:6379. "
    "From outside the cluster, use `ray job submit`."
)
_NO_CLIENT = (
    "sprank does not work through Ray Client (ray://), since its driver has to run on the cluster."
)


@contextmanager
def session(
    address: str | None, in_job: bool, cpus: int | None, timeout: float
) -> Iterator[tuple[dict[str, str], bool]]:
    """Be connected to Ray. Gives variables for the actors to set, and whether Ray is private."""
    if internals.is_client():
        raise InputError(
            f"{_NO_CLIENT} This program is connected that way: run it with `ray job submit`, or "
            "call ray.shutdown() first to use this machine."
        )
    with ExitStack() as stack:
        if ray.is_initialized():
            _warn_if_unused(address)
            yield {}, False
        elif address or in_job:
            _check(address or "auto")
            code = {"py_modules": [str(_PACKAGE)], "excludes": ["__pycache__"]}
            _join(stack, address or "auto", runtime_env=None if in_job else code)
            yield {}, False
        else:
            _join_private(stack, cpus, timeout)
            yield {"HOME": os.path.expanduser("~")}, True  # where cloud credentials are


def _warn_if_unused(address: str | None) -> None:
    joined = ray.get_runtime_context().gcs_address
    if address and address not in ("auto", joined):
        warn(f"{option('address')} is not used: this program has joined Ray at {joined}.")


def _join_private(stack: ExitStack, cpus: int | None, timeout: float) -> None:
    credentials = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    with internals.loopback_driver():
        address = stack.enter_context(private_ray(cpus, credentials, timeout))
        stack.callback(internals.reread_credentials)
        with _environment(credentials):
            internals.reread_credentials()
            _join(stack, address)


@contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)


def _join(stack: ExitStack, address: str, **options: Any) -> None:
    """Be a driver until the stack closes."""
    stack.callback(signals_held()(ray.shutdown))
    with (
        signals_held(),
        internals.quiet_driver(),
        warnings.catch_warnings(action="ignore", category=FutureWarning),  # tips about GPUs
    ):
        try:
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)
        except (OSError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
            reason = str(error) or "it did not accept this driver. Check the token."  # Ray 2.54
            raise SprankError(f"Cannot join the Ray cluster at {address}: {reason}") from error


def _check(address: str) -> None:
    """Refuse what is not a head node's address. For 'auto', Ray takes RAY_ADDRESS if it is set."""
    given = (address == "auto" and os.environ.get("RAY_ADDRESS")) or address
    if given.startswith("ray://"):
        origin = "" if given == address else f"RAY_ADDRESS is {given}. "
        raise InputError(f"{origin}{_NO_CLIENT} {_ADDRESS_HELP}")
    if address != "auto":
        _probe(address)


def _probe(address: str) -> None:
    """Fail at once where no head node listens; Ray would go on trying, deaf to Ctrl-C."""
    host, _, port = address.rpartition(":")
    if "/" in host or not (host and port.isdecimal() and int(port) < 1 << 16):
        raise InputError(f"The address {address!r} is not valid. {_ADDRESS_HELP}")
    try:
        with socket.create_connection((host.strip("[]"), int(port)), _PROBE_SECONDS) as connection:
            connection.sendall(_GRPC_GREETING)
            answer = connection.recv(64)
    except ConnectionResetError:
        return  # a head that insists on TLS
    except OSError as error:
        reason = error.strerror or error
        raise SprankError(f"No Ray cluster answers at {address}: {reason}.") from error
    if answer.startswith(b"HTTP/"):
        raise InputError(f"{address} is a web server, perhaps Ray's dashboard. {_ADDRESS_HELP}")
