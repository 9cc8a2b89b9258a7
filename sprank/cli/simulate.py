"""`sprank simulate`: synthetic data with planted weights."""

from typing import Any, Literal

import click


@click.command(context_settings={"show_default": True})
@click.option("--out", required=True, metavar="DATA", help="The folder or URI to write.")
@click.option("--queries", type=click.IntRange(1), default=200, help="How many queries.")
@click.option(
    "--nodes", type=click.IntRange(1), default=100, help="Nodes for each query, on average."
)
@click.option("--features", type=click.IntRange(1), default=8, help="Node features.")
@click.option("--judged", type=click.IntRange(1), default=10, help="Labels for each query.")
@click.option("--noise", default=0.2, help="The relative error of a score before it is graded.")
@click.option(
    "--seed", type=click.IntRange(0), default=0, help="The same seed gives the same data."
)
@click.option("--format", "file_type", type=click.Choice(["parquet", "csv"]), default="parquet")
@click.option("--log", is_flag=True, help="Add raw events and a feature table for `sprank build`.")
def command(out: str, file_type: Literal["parquet", "csv"], **settings: Any) -> None:
    """Write synthetic browsing graphs, with labels from planted weights.

    The weights are saved as DATA/planted.json, a model to compare with the one you train.
    """
    from sprank.storage import Location
    from sprank.tools.simulate import Simulation, simulate

    sizes = simulate(out, Simulation(**settings), file_type)
    click.echo(f"Wrote synthetic data to {Location.of(out)}: {sizes}.")
