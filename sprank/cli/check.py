"""`sprank check`."""

from typing import Any

import click

from sprank.cli import options
from sprank.options import FeatureOptions


@click.command()
@click.argument("data", required=False)
@options.all_declared(FeatureOptions)
@options.data_options
def command(data: str | None, **flags: Any) -> None:
    """Describe DATA, and list every error in it."""
    from sprank import progress
    from sprank.cli import output
    from sprank.commands.check import check
    from sprank.problems import refuse
    from sprank.training.settings import Settings

    source, placement = options.take_data(data, flags)
    settings = Settings.of(options.given(flags))
    with progress.task("Checking the data"):
        findings = check(source, placement, settings.selections())
    output.facts(findings.facts)
    for notice in findings.notices:
        click.echo(notice)
    refuse(findings.errors, shown=len(findings.errors))
    click.echo("No errors.")
