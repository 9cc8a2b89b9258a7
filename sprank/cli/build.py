"""`sprank build`: graphs from a browsing or search log, or networks from interactions or links."""

from typing import Any

import click

from sprank.cli.options import choice, column_options, given, names, number, switch
from sprank.spelling import flag

_BROWSING, _NETWORKS = ("events", "visits"), ("interactions", "links")
_ONLY_FOR = {
    **dict.fromkeys(("features", "labels", "keep"), (*_BROWSING, "impressions")),
    **dict.fromkeys(("hide", "seed"), (*_NETWORKS, "impressions")),
    "gap": _BROWSING,
    "categorical": _NETWORKS,
    "undirected": ("links",),
}
_ROLES_OF_ALL = "user", "session", "query", "node", "time", "position", "label"
_ROLES_OF_SOME = {
    "clicked": ("impressions", *_NETWORKS),
    "item": ("interactions",),
    "source": ("links",),
    "target": ("links",),
}


@click.command()
@click.argument("logs", metavar="LOG...", nargs=-1, required=True)
@click.option("--out", required=True, metavar="DATA", help="The folder or URI to write.")
@click.option(
    "--features",
    metavar="FILE",
    help="Features by node, or by query and node. Default: those that the log gives.",
)
@names("--exclude", "Leave out these columns of --features, interactions or links.")
@click.option("--labels", metavar="FILE", help="The labels: a table or TREC qrels.")
@click.option(
    "--keep",
    type=click.Choice(["judged", "featured"]),
    multiple=True,
    callback=lambda _, __, kinds: kinds or None,
    help="Add the pages of --labels, or of --features, that the log lacks.",
)
@choice(
    "--shape",
    "events visits impressions interactions links",
    "Default: visits if the log has a session column, else events.",
)
@number("--gap", "MINUTES", "A longer pause between events ends a visit (30).")
@number("--hide", "SHARE", "The share of pairs or sessions that makes labels, not graphs (0.2).")
@number("--seed", "S", "Seeds the draw of what is hidden where there are no times (0).", int)
@switch("--undirected", "A link counts for both its ends.")
@names("--categorical", "Columns of interactions or links whose values are categories.")
@choice("--time-unit", "s ms us ns days", "For times that are numbers; days are a spreadsheet's.")
@choice("--date-order", "dmy mdy ymd", "For dates such as 01/02/2024.")
@click.option("--timezone", metavar="ZONE", help="For times without one, such as Europe/Paris.")
@column_options(*_ROLES_OF_ALL, *_ROLES_OF_SOME)
def command(logs: tuple[str, ...], out: str, shape: Any, **flags: Any) -> None:
    """Make a data set from a log: files, folders or URIs, in any order.

    \b
    Three shapes of log give each query a graph:
      events        user, time, query, node: a row with a query starts a visit
      visits        query, session, node, and position or time
      impressions   query, session, node, position, clicked: search results as shown
    Two give the networks DATA/train, to learn from, and DATA/all, to rank:
      interactions  user, item, and perhaps time and features
      links         source, target, and perhaps time and features
    """
    from sprank.shapes import FeatureFiles, LogStyle, TimeStyle, build
    from sprank.shapes.contacts import ContactStyle
    from sprank.shapes.hiding import Hiding
    from sprank.shapes.networks import build_networks
    from sprank.shapes.options import tracked
    from sprank.storage import Location
    from sprank.tables.source import Source

    _refuse_strays(shape or "events", flags)
    hiding = Hiding(**given({"share": flags["hide"], "seed": flags["seed"]}))
    with tracked(flags):
        if shape in _NETWORKS:
            written = build_networks(logs, out, ContactStyle.of(shape, flags), hiding)
        else:
            source = Source().overruled(flags["columns"], flags["formats"], flags["decimal"])
            features, without = flags["features"], frozenset(flags["exclude"] or ())
            table = None if features is None else FeatureFiles(features, without)
            gap = given({"gap_minutes": flags["gap"]})
            style = LogStyle(shape, times=TimeStyle.of(flags), **gap)
            sizes = build(
                logs, out, table, flags["labels"], source, style, hiding, flags["keep"] or ()
            )
            written = {Location.of(out): sizes}
    for folder, sizes in written.items():
        click.echo(f"Wrote {folder}: {sizes}.")


def _refuse_strays(shape: str, flags: dict[str, Any]) -> None:
    asked = {flag(name): shapes for name, shapes in _ONLY_FOR.items() if flags[name] is not None}
    for role, only in _ROLES_OF_SOME.items():
        if flags["columns"].keys() & {role, f"log.{role}"}:
            asked[f"--column {role}"] = only
    for option, shapes in asked.items():
        if shape not in shapes:
            raise click.UsageError(f"{option} is only for --shape {' or '.join(shapes)}.")
    if flags["labels"] and (hides := [name for name in ("hide", "seed") if flag(name) in asked]):
        raise click.UsageError(f"With --labels nothing is hidden, so leave out {flag(hides[0])}.")
