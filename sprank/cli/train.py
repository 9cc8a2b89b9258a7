"""`sprank train`."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from sprank.cli import options
from sprank.errors import DamagedError
from sprank.options import FeatureOptions, HoldOutOptions, ModelOptions, OptimizerOptions
from sprank.wording import counted

if TYPE_CHECKING:
    from sprank.run_folder.resuming import RunSpec


@click.command()
@click.argument("data", required=False)
@click.option("--out", metavar="RUN", help="The run's folder or URI.")
@click.option("--resume", is_flag=True, help="Continue from RUN's checkpoint, if it has one.")
@click.option("--overwrite", is_flag=True, help="Replace the run that is in RUN.")
@click.option("--dry-run", is_flag=True, help="Print the constants, time and memory, and stop.")
@click.option(
    "--checkpoint-every",
    type=click.FloatRange(min=0),
    default=10,
    metavar="SECONDS",
    help="The time between checkpoints (10).",
)
@options.all_declared(ModelOptions, HoldOutOptions, OptimizerOptions, FeatureOptions)
@options.data_options
def command(
    data: str | None,
    out: str | None,
    resume: bool,
    overwrite: bool,
    dry_run: bool,
    checkpoint_every: float,
    **flags: Any,
) -> None:
    """Learn a walk's weights from DATA's labels, and compare it with PageRank."""
    from sprank.cli import output
    from sprank.run_folder.driver import train
    from sprank.run_folder.resuming import RunSpec
    from sprank.tables.source import Source
    from sprank.training.dry_run import dry_run as preview
    from sprank.training.recipe import Recipe
    from sprank.training.session import showing_steps

    tables, placement = options.take_tables(data, flags), options.take_placement(flags)
    given = options.read_settings(flags, Source(**tables))
    if out is None and not dry_run:
        raise click.UsageError("Missing option '--out'.")
    if out is None or (dry_run and not resume):
        return output.facts(preview(Source(**tables), Recipe.of(given), placement))
    spec = RunSpec.of(out, tables, given, resume, overwrite)
    if dry_run:
        return output.facts(preview(spec.source, spec.recipe, placement))
    with showing_steps(spec.recipe.settings.steps) as show:
        metrics = train(spec, placement, checkpoint_every, show)
    steps = counted(metrics["steps"], "step")
    click.echo(f"The model after {steps} is in {spec.folder}/model.json.")
    output.comparison(metrics, _which_queries(spec, metrics["held_out"], flags["init"]))
    return None


def _which_queries(spec: "RunSpec", held_out: bool, init: str | None) -> str:
    from sprank.run_folder.training_set import TrainingSet

    if not held_out:
        return "from training (none held out)"
    if not spec.recipe.settings.init:
        return "held out, which the model has not seen"
    with suppress(DamagedError):
        own, earlier = TrainingSet.read(spec.folder), TrainingSet.of_model(init or "pagerank")
        if own and earlier:
            seen = len(own.held_out & earlier.queries)
            return f"held out, of which the --init model trained on {seen or 'none'}"
    return "held out of this run, though perhaps not of the --init model's"
