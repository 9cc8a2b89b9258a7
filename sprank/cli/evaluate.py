"""`sprank evaluate`."""

import json
from typing import Any

import click

from sprank.cli import options


@click.command()
@click.argument("names", nargs=-1, required=True, metavar="DATA MODEL...")
@click.option("--queries", metavar="all|FILE", help="Default: those that no run trained on.")
@options.declared("margin")
@options.metrics_option
@options.declared("unjudged")
@options.declared("tolerance")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@options.data_options
def command(names: tuple[str, ...], queries: str | None, as_json: bool, **flags: Any) -> None:
    """Compare models by loss, NDCG and other metrics, with paired t-tests against the first.

    MODEL is a run folder, a model file, `pagerank`, or a ranking such as a TREC run.
    """
    from sprank.cli import output
    from sprank.commands.evaluate import evaluate, is_ranking
    from sprank.evaluation.comparison import JUDGED
    from sprank.tables.lists import read_query_list
    from sprank.training.settings import Settings

    without_data = any(flags[table] for table in options.TABLES) and _is_model(names[0])
    data, *models = (None, *names) if without_data else names
    if not models:
        raise click.UsageError("Give DATA and at least one MODEL.")
    if all(is_ranking(str(name)) for name in models):
        output.warn_of_unused(flags, ["margin", "tolerance"], "these rankings need no walk")
    settings = {name: flags[name] for name in ("margin", "unjudged", "tolerance")}
    rules = Settings.of(options.given(settings)).rules(flags["metrics"] or ())
    source, placement = options.take_data(data, flags)
    chosen = queries if queries is None or queries == "all" else read_query_list(queries, source)
    summary = evaluate(source, [str(name) for name in models], chosen, rules, placement).summary()
    if as_json:
        click.echo(json.dumps(summary, indent=2))
    else:
        shares = {name: output.figure(share, ".4f") for name, share in summary[JUDGED].items()}
        output.comparison(summary, extra={JUDGED.upper(): shares})


def _is_model(name: str) -> bool:
    from sprank.commands.evaluate import is_ranking
    from sprank.run_folder.folder import RunFolder

    run = RunFolder(name)
    is_run_folder = run.location.is_folder() and run.holds_run()
    return name == "pagerank" or name.endswith(".json") or is_run_folder or is_ranking(name)
