"""The command line. A command imports the library only when it runs, so that help is instant."""

import atexit
import gc
import io
import logging
import sys
from collections.abc import Sequence

from sprank import progress
from sprank.cli.signals import stop_on_signals
from sprank.errors import InputError, SprankError, Stopped, is_out_of_memory
from sprank.wording import printable

_OUT_OF_MEMORY = "Out of memory. Use a larger machine, more machines, or data in smaller parts."


class _StderrHandler(logging.Handler):
    """Writes the library's log to whatever is standard error at the time."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        _print_to_stderr(prefix + record.getMessage())


def _print_to_stderr(message: str) -> None:
    """In one write, so that a line of progress cannot come between the text and its end."""
    lines = (printable(line) + "\n" for line in message.split("\n"))
    sys.stderr.write("".join(lines))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    log, handler = logging.getLogger("sprank"), _StderrHandler()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    atexit.register(gc.freeze)  # a last search for garbage would take up to a second
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # as standard error does
    try:
        with stop_on_signals(), progress.shown():
            from sprank.cli.group import sprank  # Ctrl-C may come while Click is imported

            sprank.main(arguments, prog_name="sprank")
    except Exception as error:
        if is_out_of_memory(error):
            _print_to_stderr(f"Error: {_OUT_OF_MEMORY}")
            sys.exit(1)
        if not isinstance(error, SprankError | OSError):
            raise
        _print_to_stderr(f"Error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Stopped as stop:
        sys.exit(128 + stop.signal_number)
    finally:
        log.removeHandler(handler)
