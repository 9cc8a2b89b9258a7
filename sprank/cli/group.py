"""The `sprank` command, which holds the others."""

import importlib
import re

import click

_COMMANDS = "train rank evaluate explain report check experiment build simulate"
_URI = r"\w+://\S*[^\s'\").]"


class _Commands(click.Group):
    """Each command is the `command` of the module with its name."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return _COMMANDS.split()

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        return importlib.import_module(f"{__package__}.{cmd_name}").command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except click.UsageError as error:  # it may quote a misplaced URI
            from sprank.storage import without_secrets

            message = re.sub(_URI, lambda uri: without_secrets(uri[0]), error.format_message())
            raise click.UsageError(message, error.ctx) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="sprank")
def sprank() -> None:
    """Supervised PageRank: learn a random walk's weights from relevance labels."""
