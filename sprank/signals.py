"""Ctrl-C and SIGTERM as an exception, so that every `finally` runs."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from sprank.errors import Stopped

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def stop_on_signals() -> Iterator[None]:
    """Raise `Stopped` at the first signal, and ignore later ones while the work winds up."""
    stopping, usual_hook = False, sys.unraisablehook

    def stop(number: int, _: FrameType | None) -> None:
        nonlocal stopping
        if not stopping:
            stopping = True
            raise Stopped(number)

    def send_again(lost: "sys.UnraisableHookArgs") -> None:
        """Python drops what is raised in a finaliser or in a callback from C, as in compiling."""
        nonlocal stopping
        if not isinstance(lost.exc_value, Stopped):
            return usual_hook(lost)
        threading.Timer(0.02, os.kill, [os.getpid(), lost.exc_value.signal_number]).start()
        stopping = False
        return None

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.signal(number, stop) for number in _SIGNALS}
    sys.unraisablehook = send_again
    try:
        yield
    finally:
        sys.unraisablehook = usual_hook
        for number, handler in before.items():
            signal.signal(number, handler)
