"""`sprank build`: browsing graphs from a log."""

from typing import Any

import click

from sprank.cli.options import choice, column_options, names


@click.command()
@click.argument("logs", metavar="LOG...", nargs=-1, required=True)
@click.option("--out", required=True, metavar="DATA", help="The folder or URI to write.")
@click.option(
    "--features",
    metavar="FILE",
    help="Features by node, or by query and node. Default: visits, starts and dwell time.",
)
@names("--exclude", "Leave these columns of --features out.")
@click.option("--labels", metavar="FILE", help="The labels: a table or TREC qrels.")
@choice("--shape", "events visits", "Default: visits if the log has a session column.")
@click.option(
    "--gap",
    default=30.0,
    metavar="MINUTES",
    help="A longer pause between events ends a visit (30).",
)
@choice("--time-unit", "s ms us ns days", "For times that are numbers; days are a spreadsheet's.")
@choice("--date-order", "dmy mdy ymd", "For dates such as 01/02/2024.")
@click.option("--timezone", metavar="ZONE", help="For times without one, such as Europe/Paris.")
@column_options("user", "session", "query", "node", "time", "position", "label")
def command(logs: tuple[str, ...], out: str, features: str | None, **flags: Any) -> None:
    """Make each query's browsing graph from a log: files, folders or URIs, in any order.

    \b
    A log has one of two shapes:
      events  user, time, query, node: a row with a query starts a visit
      visits  query, session, node, and position or time
    """
    from sprank.storage import Location
    from sprank.tables.source import Source
    from sprank.tools.build import FeatureFiles, LogStyle, TimeStyle, build

    source = Source(labels=flags["labels"], columns=flags["columns"], decimal=flags["decimal"])
    table = None if features is None else FeatureFiles(features, frozenset(flags["exclude"] or ()))
    times = TimeStyle(flags["time_unit"], flags["date_order"], flags["timezone"])
    sizes = build(logs, out, table, source, LogStyle(flags["shape"], flags["gap"], times))
    click.echo(f"Wrote {Location.of(out)}: {sizes}.")
