"""The command line. A command imports the library only when it runs, so that help is instant."""

import importlib
import logging
import sys
from collections.abc import Sequence

import click

from sprank.errors import InputError, SprankError, Stopped
from sprank.signals import stop_on_signals
from sprank.wording import printable

_COMMANDS = "train rank evaluate explain report check experiment build simulate"


class _Commands(click.Group):
    """Each command is the `command` of the module with its name."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return _COMMANDS.split()

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{cmd_name}").command
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="sprank")
def sprank() -> None:
    """Supervised PageRank: learn a random walk's weights from relevance labels."""


class _Notices(logging.Handler):
    """Writes the library's notices to whatever is standard error at the time."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        _say(prefix + record.getMessage())


def _say(message: str) -> None:
    print("\n".join(map(printable, message.split("\n"))), file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with its status."""
    log, notices = logging.getLogger("sprank"), _Notices()
    log.setLevel(logging.INFO)
    log.addHandler(notices)
    try:
        with stop_on_signals():
            sprank.main(arguments, prog_name="sprank")
    except (SprankError, OSError) as error:
        _say(f"Error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Stopped as stop:
        sys.exit(128 + stop.signal_number)
    finally:
        log.removeHandler(notices)
