"""`sprank build`: graphs from a browsing or search log, or networks from interactions or links."""

from typing import Any

import click

from sprank.cli.options import (
    choice,
    column_options,
    conditions,
    declared,
    given,
    names,
    number,
    switch,
)
from sprank.messages import flag
from sprank.shapes import SHAPES

_ROLES_OF_SOME = dict.fromkeys(role for shape in SHAPES.values() for role in shape.roles.split())
_HELP = "\n".join(f"  {name:<14}{shape.help}" for name, shape in SHAPES.items())


@click.command(epilog=f"\b\nThe shapes, and their columns:\n{_HELP}")
@click.argument("logs", metavar="LOG...", nargs=-1, required=True)
@click.option("--out", required=True, metavar="DATA", help="The folder or URI to write.")
@click.option(
    "--features",
    metavar="FILE",
    help="Features by node, or by query and node. Default: those that the log gives.",
)
@names("--exclude", "Leave out these columns of any input.")
@click.option("--labels", metavar="FILE", help="The labels: a table or TREC qrels.")
@click.option(
    "--questions", metavar="FILE", help="For passages: question, and perhaps id and gold."
)
@click.option("--triples", metavar="FILE", help="For passages: id, source, relation and target.")
@click.option(
    "--keep",
    type=click.Choice(["judged", "featured"]),
    multiple=True,
    callback=lambda _, __, kinds: kinds or None,
    help="Add the pages of --labels, or of --features, that the log lacks.",
)
@choice(
    "--shape",
    " ".join(SHAPES),
    "Default: visits if the log has a session column, else events.",
)
@number("--gap", "MINUTES", "A longer pause between events ends a visit (30).")
@number("--hide", "SHARE", "The share of pairs or sessions that makes labels, not graphs (0.2).")
@choice(
    "--hide-by",
    "time user random",
    "Hide the log's latest pairs, each user's latest, or a draw. Default: what suits the log.",
)
@number("--draws", "N", "Copies of the training graph, each with other pairs hidden.", int)
@number("--seed", "S", "Seeds what is drawn at random (0).", int)
@click.option("--items", metavar="FILE", help="Items, with numbers and categories. New ones too.")
@click.option("--users", metavar="FILE", help="Users, with numbers and categories.")
@conditions("--where", "Only these rows count, as in 'event=cart,purchase'.")
@conditions("--dislike", "Never recommend from such a pair, nor its item, as in 'rating<=2'.")
@switch("--undirected", "A link counts for both its ends.")
@click.option("--ask", metavar="FILE", help="Facts to ask for from both ends, in DATA/all.")
@click.option(
    "--known",
    metavar="FILE",
    multiple=True,
    callback=lambda _, __, files: files or None,
    help="More true facts, whose answers are no candidates for --ask. Repeatable.",
)
@names("--categorical", "Columns whose values are categories.")
@choice("--time-unit", "s ms us ns days", "For times that are numbers; days are a spreadsheet's.")
@choice("--date-order", "dmy mdy ymd", "For dates such as 01/02/2024.")
@click.option("--timezone", metavar="ZONE", help="For times without one, such as Europe/Paris.")
@declared("threads", "How many cores to use. Default: all.")
@column_options("user", "session", "query", "node", "time", "position", "label", *_ROLES_OF_SOME)
def command(logs: tuple[str, ...], out: str, shape: Any, threads: int | None, **flags: Any) -> None:
    """Make a data set from a log: files, folders or URIs, in any order.

    A browsing or search log gives each query a graph. Interactions and links, perhaps with a time
    and features, and triples give the networks DATA/train, to learn from, and DATA/all, to rank.
    """
    from sprank.shapes.options import BuildOptions, warning_of_unused
    from sprank.shapes.output import build
    from sprank.threads import using

    flags, name = given(flags), shape or "events"
    _refuse_strays(name, flags)
    with warning_of_unused(flags), using(threads):
        written = build(SHAPES[name].builder(), logs, out, BuildOptions.of(shape, flags))
    for folder, sizes in written.items():
        click.echo(f"Wrote {folder}: {sizes}.")


def _refuse_strays(shape: str, flags: dict[str, Any]) -> None:
    roles = (role.removeprefix("log.") for role in flags.get("columns", ()))
    asked = {name: flag(name) for name in flags} | {role: f"--column {role}" for role in roles}
    for name, written in asked.items():
        takers = [key for key, s in SHAPES.items() if name in f"{s.options} {s.roles}".split()]
        if takers and shape not in takers:
            raise click.UsageError(f"{written} is only for --shape {' or '.join(takers)}.")
    if flags.get("labels") and (hides := [name for name in ("hide", "seed") if name in flags]):
        raise click.UsageError(f"With --labels nothing is hidden, so leave out {flag(hides[0])}.")
