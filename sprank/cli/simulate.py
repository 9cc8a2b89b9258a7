"""`sprank simulate`: synthetic data with planted weights."""

from collections.abc import Callable
from typing import Any, Literal

import click
from click.core import ParameterSource

from sprank.cli.options import F

_UNUSED = {
    "browsing": ["degree"],
    "network": ["log"],
    "interactions": ["features", "judged", "noise", "log"],
}


def _count(flag: str, default: int | None, help: str, least: int = 1) -> Callable[[F], F]:
    return click.option(flag, type=click.IntRange(least), default=default, help=help)


@click.command(context_settings={"show_default": True})
@click.option("--out", required=True, metavar="DATA", help="The folder or URI to write.")
@click.option(
    "--shape",
    type=click.Choice(list(_UNUSED)),
    default="browsing",
    help="A graph for each query, one graph for all, or users and items for `sprank build`.",
)
@_count("--queries", 200, "How many queries, or users.")
@_count("--nodes", None, "A query's, on average (100); or the network's, or the items (1000).")
@_count("--degree", 8, "Links that a network's node draws, or items that a user does, on average.")
@_count("--features", 8, "Node features.")
@_count("--judged", 10, "Labels for each query.")
@click.option("--noise", default=0.2, help="The relative error of a score before it is graded.")
@_count("--seed", 0, "The same seed gives the same data.", least=0)
@click.option("--format", "file_type", type=click.Choice(["parquet", "csv"]), default="parquet")
@click.option("--log", is_flag=True, help="Add raw events and a feature table for `sprank build`.")
def command(
    out: str,
    shape: str,
    file_type: Literal["parquet", "csv"],
    nodes: int | None,
    degree: int,
    log: bool,
    **settings: Any,
) -> None:
    """Write synthetic browsing graphs or a network, with labels from planted weights.

    The weights are saved as DATA/planted.json, a model to compare with the one you train.
    """
    from sprank.commands.simulate import Simulation, network, simulate
    from sprank.storage import Location
    from sprank.wording import counted

    for name in _UNUSED[shape]:
        if click.get_current_context().get_parameter_source(name) is not ParameterSource.DEFAULT:
            raise click.UsageError(f"--{name} does not go with --shape {shape}.")
    if shape == "browsing":
        sizes = str(simulate(out, Simulation(nodes=nodes or 100, log=log, **settings), file_type))
    else:
        wanted = network.NetworkSimulation(nodes=nodes or 1000, degree=degree, **settings)
        sizes = (
            str(network.simulate_network(out, wanted, file_type))
            if shape == "network"
            else counted(network.simulate_interactions(out, wanted, file_type), "interaction")
        )
    click.echo(f"Wrote synthetic data to {Location.of(out)}: {sizes}.")
