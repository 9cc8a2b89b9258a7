"""The `sprank` command, which holds the others."""

import importlib

import click

_COMMANDS = "train rank evaluate explain report check experiment build simulate"


class _Commands(click.Group):
    """Each command is the `command` of the module with its name."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return _COMMANDS.split()

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"{__package__}.{cmd_name}").command
        return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="sprank")
def sprank() -> None:
    """Supervised PageRank: learn a random walk's weights from relevance labels."""
