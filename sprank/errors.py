"""The failures that sprank explains in a message, without a traceback."""


class SprankError(Exception):
    """Something outside the input failed, such as a disk or a cluster. The command exits with 1."""


class InputError(SprankError, ValueError):
    """The data, a stored file or a setting is wrong. The command exits with 2."""


class StorageError(SprankError):
    """A disk or a server failed, which says nothing about the file that was wanted.

    It is no OSError, since pyarrow raises that for damaged content.
    """


class Stopped(BaseException):
    """A signal asked the process to end. The command exits with 128 + the signal's number."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.signal_number = signal_number
