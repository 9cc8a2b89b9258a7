"""`sprank train`."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from sprank.cli import options
from sprank.cli.options import choice, names, number, switch
from sprank.wording import counted

if TYPE_CHECKING:
    from sprank.run_folder.resuming import Intent

_method_options = options.together(
    choice("--method", "gf2 gf1 fast lbfgs adam", "Algorithm 2 (default), 1, 3, L-BFGS or Adam."),
    number("--steps", "N", "Cut the schedule short after N steps. For gf1 it is M.", int),
    number("--lipschitz", "L", "The gradient's Lipschitz constant. Default: found."),
    number("--radius", "R", "Weights stay within 2R of their start. Default: found."),
    number("--accuracy", "EPS", "The accuracy wanted in the loss. Default: found."),
    number("--smoothing", "MU", "How far a probe goes. Default: from L and EPS."),
    number("--step-size", "H", "Default: 1 / (8 m L); for gf1, 10; for adam, 0.05 at first."),
    number("--strong-convexity", "TAU", "The loss's strong convexity, if known."),
    switch("--regularize", "Make the loss strongly convex, with TAU = EPS / (2 R^2)."),
    number("--failure-prob", "SIGMA", "Reach EPS with probability 1 - SIGMA."),
    choice(
        "--restarts", "auto none lipschitz radius both", "What to double until the loss settles."
    ),
    number("--starts", "K", "Search from K starts, and keep the best.", int),
    number("--directions", "K", "Average K random directions in each step.", int),
)
_model_options = options.together(
    choice("--link", "linear exp", "From features to weights. Default: linear, the paper's."),
    switch("--stay", "Learn how long the walk stays on a node."),
    click.option(
        "--pass", "pass_", is_flag=True, default=None, help="Learn each node's chance of a restart."
    ),
    number("--hops", "K", "End the walk after K steps, and learn each length's weight.", int),
    number("--restart-prob", "A", "The chance of a restart (0.15); 1 - other libraries' damping."),
    switch("--learn-restart-prob", "Learn that chance."),
    switch("--learn-power", "Learn a power of the walk's probability."),
    choice("--scale", "auto none", "Whether to scale the features."),
    names("--transforms", "Add transforms of the features: log, query, rank."),
    click.option("--init", metavar="MODEL", help="Start from an earlier model."),
    choice("--loss", "hinge pairwise listwise top", "Default: hinge, the paper's."),
    options.margin_option,
    options.unjudged_option,
    click.option("--metric", metavar="NAME", help="What validation chooses by (ndcg@10)."),
    number("--batch", "N", "Sample N queries for each step; 0 takes all. Default: by size.", int),
    options.tolerance_option,
    number("--l2", "LAMBDA", "Penalise the weights' distance from their start."),
    click.option("--query-weights", metavar="balanced|FILE", help="How much each query counts."),
    choice("--solver", "auto series", "`series` is the paper's; `auto` is far faster."),
)


@click.command()
@click.argument("data", required=False)
@click.option("--out", metavar="RUN", help="The run's folder or URI.")
@choice("--preset", "quality", "Choose a richer model on validation queries.")
@click.option(
    "--validation-queries", metavar="FILE", help="The queries that the preset chooses on."
)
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
@options.split_options
@_method_options
@_model_options
@options.feature_options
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
    from sprank.run_folder.resuming import Intent
    from sprank.tables.source import Source
    from sprank.training.dry_run import dry_run as preview
    from sprank.training.progress import showing_steps
    from sprank.training.recipe import Recipe

    tables, placement = options.take_tables(data, flags), options.take_placement(flags)
    given = options.read_settings(flags, Source(**tables))
    if out is None and not dry_run:
        raise click.UsageError("Missing option '--out'.")
    if out is None or (dry_run and not resume):
        return output.facts(preview(Source(**tables), Recipe.of(given), placement))
    intent = Intent.of(out, tables, given, resume, overwrite)
    if dry_run:
        return output.facts(preview(intent.source, intent.recipe, placement))
    with showing_steps(intent.recipe.settings.steps) as show:
        metrics = train(intent, placement, checkpoint_every, show)
    click.echo(
        f"The model after {counted(metrics['steps'], 'step')} is in {intent.folder}/model.json."
    )
    output.comparison(metrics, _which_queries(intent, metrics["held_out"], flags["init"]))
    return None


def _which_queries(intent: "Intent", held_out: bool, init: str | None) -> str:
    from sprank.errors import DamagedError
    from sprank.run_folder.trained_on import TrainedOn

    if not held_out:
        return "from training (none held out)"
    if not intent.recipe.settings.init:
        return "held out, which the model has not seen"
    with suppress(DamagedError):
        own, earlier = TrainedOn.read(intent.folder), TrainedOn.of_model(init or "pagerank")
        if own and earlier:
            seen = len(own.held_out & earlier.queries)
            return f"held out, of which the --init model trained on {seen or 'none'}"
    return "held out of this run, though perhaps not of the --init model's"
