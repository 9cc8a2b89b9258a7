"""The failures that sprank explains in a message, without a traceback."""

import errno
import re
from collections.abc import Iterator

_NO_MEMORY = re.compile(
    "bad_alloc|Allocation error|failed to map segment"  # C++, zstd, the loader of libraries
    "|can't start new thread|Failed to launch worker thread"  # no room for a stack
)
_KEPT = 2000
"""Characters at each end of a message."""


class SprankError(Exception):
    """Something outside the input failed, such as a disk or a cluster. The command exits with 1."""


class InputError(SprankError, ValueError):
    """The data, a stored file or a setting is wrong. The command exits with 2."""

    def __str__(self) -> str:
        """A message may quote the input, which can be of any length."""
        text = super().__str__()
        return f"{text[:_KEPT]} [...] {text[-_KEPT:]}" if len(text) > 2 * _KEPT else text


class NotFittedError(InputError, AttributeError):
    """An AttributeError too, so that `hasattr(estimator, "weights_")` works."""


class StorageError(SprankError):
    """A disk or a server failed, which says nothing about the file that was wanted.

    It is no OSError, since pyarrow raises that for damaged content.
    """


class DamagedError(InputError):
    """A stored file was read in full, and its content is not what sprank wrote."""


class Stopped(BaseException):
    """A signal asked the process to end. The command exits with 128 + the signal's number."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """An error, then the one that was being handled when it was raised, and so on."""
    while error is not None:
        yield error
        error = error.__context__


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a lack of memory is behind an error. Libraries have many ways to say so."""
    return any(
        isinstance(cause, MemoryError)
        or getattr(cause, "errno", None) == errno.ENOMEM
        or (not isinstance(cause, SprankError) and _NO_MEMORY.search(str(cause)))
        for cause in causes(error)
    )
