"""Tell a wrong path from storage that fails, and retry while a server is down."""

import errno
import logging
import os
import random
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from sprank.errors import InputError, SprankError, StorageError

log = logging.getLogger("sprank")

T = TypeVar("T")

TIMEOUT_VARIABLE = "SPRANK_STORAGE_TIMEOUT"
_TIMEOUT, _FIRST_PAUSE, _LONGEST_PAUSE = 120, 0.25, 10.0
_WRONG_PATH = {
    *(errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ELOOP, errno.ENAMETOOLONG),
    *(errno.EACCES, errno.EPERM, errno.ESPIPE, errno.ENXIO, errno.EINVAL),
}
# pyarrow raises a plain OSError for most failures, so only the text tells them apart.
_ABSENT = re.compile(
    r"is a directory|Not a regular file|NO_SUCH_(BUCKET|KEY)|Bucket '.*' not found"
)
_REFUSED = re.compile(
    r"ACCESS_DENIED|INVALID_ACCESS_KEY_ID|SIGNATURE_DOES_NOT_MATCH|PERMISSION_DENIED"
    r"|HTTP status 30[17]|PermanentRedirect|Unable to load lib"
)

_retrying = ContextVar("retrying", default=True)


class Outage(StorageError):
    """A failure of a server or of the network, which may be transient."""


def translate_error(error: Exception, what: str, local: bool, writing: bool = False) -> SprankError:
    """The error to raise for one of pyarrow's or the system's."""
    number = getattr(error, "errno", None)
    reason = os.strerror(number) if number else str(error).strip()
    wrong_path = number in _WRONG_PATH if local else isinstance(error, FileNotFoundError)
    if wrong_path or _ABSENT.search(reason) or not isinstance(error, OSError):
        return (StorageError if writing else InputError)(f"{what}: {reason}")
    permanent = local or isinstance(error, PermissionError) or _REFUSED.search(reason)
    return (StorageError if permanent else Outage)(f"{what}: {reason}")


def with_retries(action: Callable[[], T]) -> T:
    """Retry through an outage, with exponential backoff. If nested, only the outermost retries."""
    if not _retrying.get():
        return action()
    pause, deadline = _FIRST_PAUSE, None
    while True:
        try:
            with without_retries():
                return action()
        except Outage as outage:
            seconds, reason = _timeout(), str(outage).rstrip(".")
            if deadline is None:
                deadline = time.monotonic() + seconds
                if seconds:
                    log.warning(f"{reason}. Trying again for up to {seconds:g} s.")
            if (left := deadline - time.monotonic()) <= 0:
                message = f"{reason}. Gave up after {seconds:g} s ({TIMEOUT_VARIABLE})."
                raise StorageError(message) from None
        time.sleep(min(left, pause * random.SystemRandom().uniform(0.5, 1)))
        pause = min(2 * pause, _LONGEST_PAUSE)


@contextmanager
def without_retries() -> Iterator[None]:
    """Within this block, an outage is raised at once."""
    token = _retrying.set(False)
    try:
        yield
    finally:
        _retrying.reset(token)


def environment() -> dict[str, str]:
    """The environment that gives another process the same timeout."""
    return {TIMEOUT_VARIABLE: f"{_timeout():f}"}


def _timeout() -> float:
    text = os.environ.get(TIMEOUT_VARIABLE) or str(_TIMEOUT)
    if not re.fullmatch(r"\d+(\.\d*)?", text):
        raise InputError(f"{TIMEOUT_VARIABLE} must be a number of seconds, not {text!r}.")
    return float(text)
