"""`sprank report`."""

import click


@click.command()
@click.argument("run")
@click.option("--out", metavar="FILE", help="The .html file or URI. Default: RUN/report.html.")
def command(run: str, out: str | None) -> None:
    """Describe a run in one self-contained HTML page."""
    from sprank.commands.report import write_report

    click.echo(f"The report is in {write_report(run, out)}.")
