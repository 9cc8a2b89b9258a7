"""`sprank build`: browsing graphs from a log."""

from typing import Any

import click

_ROLES = ("user", "session", "query", "node", "time", "position", "label")


def _columns(
    context: click.Context, option: click.Option, pairs: tuple[str, ...]
) -> dict[str, str]:
    columns = {role: name for role, _, name in (pair.partition("=") for pair in pairs)}
    if not all(role in _ROLES and name for role, name in columns.items()):
        raise click.BadParameter(f"write ROLE=NAME, where ROLE is one of {', '.join(_ROLES)}.")
    return columns


@click.command()
@click.argument("logs", metavar="LOG...", nargs=-1, required=True)
@click.option("--out", required=True, metavar="DATA", help="The folder or URI to write.")
@click.option(
    "--features",
    metavar="FILE",
    help="Features by node, or by query and node. Default: visits, starts and dwell time.",
)
@click.option(
    "--exclude", multiple=True, metavar="NAME", help="A column of --features to leave out."
)
@click.option("--labels", metavar="FILE", help="A table of query, node and label, or TREC qrels.")
@click.option(
    "--shape",
    type=click.Choice(["events", "visits"]),
    help="Default: visits if the log has a session column.",
)
@click.option(
    "--gap",
    type=float,
    default=30,
    show_default=True,
    metavar="MINUTES",
    help="A longer pause between raw events ends the visit.",
)
@click.option(
    "--time-unit",
    type=click.Choice(["s", "ms", "us", "ns", "days"]),
    help="For times that are numbers; days are a spreadsheet's dates.",
)
@click.option(
    "--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="For dates such as 01/02/2024."
)
@click.option("--timezone", metavar="ZONE", help="For times without one, such as Europe/Paris.")
@click.option(
    "--column",
    "columns",
    multiple=True,
    metavar="ROLE=NAME",
    callback=_columns,
    help=f"The column for a role: {', '.join(_ROLES)}.",
)
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark of text files.")
def command(logs: tuple[str, ...], out: str, features: str | None, **given: Any) -> None:
    """Make each query's browsing graph from a log: files, folders or URIs, in any order.

    \b
    A log has one of two shapes:
      events  user, time, query, node: a row with a query starts a visit
      visits  query, session, node, and position or time
    """
    from sprank.data.logs import FeatureTable, LogStyle, TimeStyle, build
    from sprank.data.source import Source

    source = Source(labels=given["labels"], columns=given["columns"], decimal=given["decimal"])
    times = TimeStyle(given["time_unit"], given["date_order"], given["timezone"])
    table = None if features is None else FeatureTable(features, frozenset(given["exclude"]))
    sizes = build(logs, out, table, source, LogStyle(given["shape"], given["gap"], times))
    click.echo(f"Wrote {out}: {sizes}.")
