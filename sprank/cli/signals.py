"""Ctrl-C and SIGTERM as an exception, so that every `finally` runs."""

import _thread
import os
import signal
import socket
import sys
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType

from sprank.errors import SprankError, Stopped, causes

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_GRACE_SECONDS = 2.0
"""After a second signal. Programs such as `timeout` send theirs twice, and want a checkpoint."""
_LOST = 0
"""Among the numbers of signals that the watcher receives: a `Stopped` was swallowed."""


@contextmanager
def stop_on_signals() -> Iterator[None]:
    """Raise `Stopped` at a signal. A second one ends the process, whatever it is doing."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with ExitStack() as stack:
        signals = _SignalWatcher(stack)
        try:
            yield
        except Exception as error:  # compiled modules turn a `Stopped` into an error of their own
            if signals.number and not isinstance(error, SprankError):
                raise Stopped(signals.number) from error
            raise
        finally:
            signals.ended = True


class _SignalWatcher:
    """Python runs a handler only between calls, so a thread also hears of each signal, at once."""

    def __init__(self, stack: ExitStack) -> None:
        self.number, self.ended = 0, False
        self._usual_hook, sys.unraisablehook = sys.unraisablehook, self._unraisable
        stack.callback(setattr, sys, "unraisablehook", self._usual_hook)
        self._inbox, self._outbox = map(stack.enter_context, socket.socketpair())
        self._outbox.setblocking(False)
        for number in _SIGNALS:
            stack.callback(signal.signal, number, signal.signal(number, self._handle))
        watcher = threading.Thread(target=self._watch, daemon=True)
        watcher.start()
        stack.callback(watcher.join)
        stack.callback(self._outbox.shutdown, socket.SHUT_WR)
        stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(self._outbox.fileno()))

    def _handle(self, number: int, _: FrameType | None) -> None:
        is_stopping = any(isinstance(error, Stopped) for error in causes(sys.exception()))
        if not (is_stopping or self.ended):
            self.number = number
            raise self._tracked(Stopped(number))

    def _tracked(self, stop: Stopped) -> Stopped:
        """Imports, finalisers and callbacks from C swallow exceptions, which are then freed."""
        weakref.finalize(stop, self._report_loss)
        return stop

    def _report_loss(self) -> None:
        with suppress(OSError):  # closed, because the exception did its work
            self._outbox.send(bytes([_LOST]))

    def _unraisable(self, lost: "sys.UnraisableHookArgs") -> None:
        if not isinstance(lost.exc_value, Stopped):
            self._usual_hook(lost)

    def _watch(self) -> None:
        from_outside = 0
        while from_outside < 2:
            if not (received := self._inbox.recv(1)):
                return
            if received[0] == _LOST:
                time.sleep(0.02)  # for the main thread to leave the place that swallows
                from_outside -= 1
                _interrupt(self.number)
            elif received[0] in _SIGNALS:
                from_outside += 1
        deadline = time.monotonic() + _GRACE_SECONDS
        while not self.ended:
            if time.monotonic() > deadline:
                os._exit(128 + received[0])
            time.sleep(0.02)


def _interrupt(number: int) -> None:
    if sys.platform == "win32":
        _thread.interrupt_main(signal.Signals(number))
    else:  # a real signal also ends a wait
        signal.pthread_kill(threading.main_thread().ident or 0, number)
