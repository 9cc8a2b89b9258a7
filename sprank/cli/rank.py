"""`sprank rank`."""

from typing import Any

import click

from sprank.cli import options


@click.command()
@click.argument("data", nargs=-1, metavar="DATA")
@click.argument("model")
@click.option("--out", required=True, metavar="FILE", help="A .parquet, .csv, .tsv or TREC .run.")
@click.option("--top", type=click.IntRange(min=1), metavar="K", help="Keep each query's best K.")
@options.declared("tolerance")
@options.declared("solver")
@options.data_options
def command(data: tuple[str, ...], model: str, out: str, **flags: Any) -> None:
    """Score and rank every node. MODEL is a run folder, a model file, or `pagerank`."""
    from sprank.cli.output import warn_of_labels, warn_of_unused
    from sprank.commands.rank import rank_to_file
    from sprank.model.space import Space
    from sprank.run_folder.folder import load_model
    from sprank.training.settings import Settings

    source, placement = options.take_data(options.one_data(data, flags), flags)
    settings = Settings.of(options.given({name: flags[name] for name in ("solver", "tolerance")}))
    space = Space(load_model(model), solver=settings.solver, tolerance=settings.tolerance)
    warn_of_labels(source, space.model, "rank")
    if space.model.hops:
        warn_of_unused(flags, ["solver"], "the model's walk ends after its hops")
    rows = rank_to_file(source, space, out, placement, flags["top"])
    click.echo(f"Wrote {rows:,} scores.", err=True)
