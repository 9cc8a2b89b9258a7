"""`sprank experiment`."""

from typing import Any

import click

from sprank.cli import options
from sprank.options import FeatureOptions, HoldOutOptions

_COSTS = {
    "training loss": ("training_loss", ".5g"),
    "oracle calls": ("oracle_calls", ",.0f"),
    "seconds": ("seconds", ",.1f"),
}


@click.command()
@click.argument("data", required=False)
@click.option("--out", required=True, metavar="DIR", help="The folder or URI for the results.")
@click.option("--overwrite", is_flag=True, help="Replace the results that are in DIR.")
@options.number("--folds", "K", "Test every query once, in K folds. Default: one 80/20 split.", int)
@options.names(
    "--rankers",
    "Which to compare with PageRank. Default: all of gf1, gf2, fast, lbfgs, preset, feature and, "
    "if it is installed, lightgbm, lightgbm+pagerank and lightgbm+sprank; for "
    "interactions also popular and rp3beta. There is also adam.",
)
@options.declared("steps", "Cut gf2, fast, lbfgs and adam short after N steps.")
@options.declared("margin")
@options.declared("metric", "What `preset`, `feature` and `rp3beta` choose by. Default: ndcg@10.")
@options.metrics_option
@options.declared("unjudged")
@options.declared("seed")
@options.all_declared(HoldOutOptions, FeatureOptions)
@options.data_options
def command(
    data: str | None, out: str, overwrite: bool, folds: int | None, rankers: Any, **flags: Any
) -> None:
    """Repeat the paper's experiment on DATA: a table of every method, and a plot of the loss."""
    from sprank.cli import output
    from sprank.commands.experiment import (
        RESULTS_FILE,
        SHOP_RANKERS,
        choose_rankers,
        run_experiment,
        write_results,
    )
    from sprank.datasets.dataset import open_dataset
    from sprank.errors import InputError
    from sprank.storage import Location
    from sprank.training.session import showing_steps
    from sprank.training.settings import Settings
    from sprank.workers import cluster

    source, placement = options.take_data(data, flags)
    more = flags.pop("metrics") or ()
    settings, folder = Settings.of(options.read_settings(flags, source)), Location.of(out)
    rules = settings.rules(more)
    cluster.refuse_temporary(folder)
    if folder.info().is_file or ((folder / RESULTS_FILE).exists() and not overwrite):
        raise InputError(f"{folder} is taken. Choose another --out, or add --overwrite.")
    if folds is not None and (flags["test_share"] is not None or flags["test_queries"]):
        raise click.UsageError("--folds tests every query, so it takes no other split.")
    chosen = choose_rankers(rankers)
    if not set(chosen) & {"gf2", "fast", "lbfgs", "adam"}:
        output.warn_of_unused(flags, ["steps"], "it cuts none of these rankers short")
    if not set(chosen) & {"gf1", "gf2", "fast", "lbfgs", "adam", "preset", "lightgbm+sprank"}:
        output.warn_of_unused(flags, ["seed"], "none of these rankers draws by it")
    with (
        open_dataset(source, placement, settings.selections()) as dataset,
        showing_steps(settings.steps) as show,
    ):
        folder.probe()
        if rankers is None and dataset.interactions:
            chosen += SHOP_RANKERS
        results = run_experiment(dataset, settings, rules, chosen, folds, show)
        summary = write_results(results, folder)
    extra = {
        title: {name: output.figure(costs[key], style) for name, costs in summary["costs"].items()}
        for title, (key, style) in _COSTS.items()
    }
    output.comparison(summary, "held out", extra)
    click.echo(f"\nThe results are in {folder}.")
