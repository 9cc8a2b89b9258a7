"""Results on standard output. Names are never read as markup."""

from collections.abc import Mapping, Sequence
from typing import Any

import click

from sprank.datasets.dataset import reads_labels
from sprank.evaluation.metrics import family
from sprank.messages import flag, warn
from sprank.model import Model
from sprank.tables.source import Source
from sprank.wording import counted, printable


def warn_of_unused(flags: Mapping[str, Any], names: Sequence[str], why: str) -> None:
    for name in names:
        if flags[name] is not None:
            warn(f"{flag(name)} has no effect: {why}.")


def warn_of_labels(source: Source, model: Model, command: str) -> None:
    if source.labels is not None and not reads_labels(source, model):
        warn(f"{flag('labels')} has no effect: `{command}` reads none; `evaluate` does.")


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Aligned columns, the first to the left. Nothing is cut, whatever the terminal's width."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for index, (first, *rest) in enumerate(lines):
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        click.secho("  ".join([first.ljust(widths[0]), *cells]).rstrip(), bold=not index)


def facts(values: Mapping[str, str]) -> None:
    width = max(map(len, values), default=0)
    for name, value in values.items():
        click.echo(f"{name:{width}}  {printable(value)}")


def comparison(
    summary: Mapping[str, Any],
    which: str = "",
    extra: Mapping[str, Mapping[str, str]] | None = None,
) -> None:
    """Print a `Comparison.summary()` or a run's metrics, with `extra` columns by model."""
    mode = "judged nodes only" if summary["unjudged"] == "skip" else "unjudged nodes as gain 0"
    unlabelled = summary["queries_without_labels"]
    queries = f"{counted(summary['queries'] - unlabelled, 'query')} {which}".rstrip()
    columns = list(summary["models"][summary["baseline"]])
    metrics, extra = family(columns), extra or {}
    if coverage := summary.get("coverage"):
        extra = {"coverage": {n: f"{s:.1%}" for n, s in coverage["shares"].items()}, **extra}
    click.echo(f"On {queries}; {metrics} with {mode}:\n")

    def means_row(name: str, means: Mapping[str, float | None]) -> list[str]:
        cells = (figure(means[m], ".5g" if m == "loss" else ".4f") for m in columns)
        return [name, *cells, *(column.get(name, "-") for column in extra.values())]

    def p_row(name: str, tests: Mapping[str, Any]) -> list[str]:
        p_values = (figure(tests.get(metric, {}).get("p"), ".2g") for metric in columns)
        return [f"  p, {name}", *p_values, *("" for _ in extra)]

    (baseline, *others), rivals = summary["models"].items(), summary.get("rivals", {})
    rows = [means_row(*baseline), *(means_row(name, r["means"]) for name, r in rivals.items())]
    for name, means in others:
        rows.append(means_row(name, means))
        if tests := summary["tests"].get(name):
            rows.append(p_row("paired t-test", tests))
    rows += [p_row(f"against {name}", rival["tests"]) for name, rival in rivals.items()]
    table(["model", "loss", *(metric.upper() for metric in columns[1:]), *extra], rows)
    if coverage:
        click.echo(
            f"\nCoverage is the share of {counted(coverage['items'], 'item')} that is in the top "
            f"{coverage['top']:,} for any of {counted(coverage['queries'], 'query')}."
        )
    if count := summary["queries_with_nothing_relevant"]:
        click.echo(f"\nQueries with nothing relevant, which count with {metrics} 0: {count:,}.")
    if unlabelled:
        click.echo(f"\nQueries without labels, which {metrics} leaves out: {unlabelled:,}.")
        if any(means["loss"] is not None for means in summary["models"].values()):
            click.echo("The loss is a mean over those too, in which they count as 0.")


def figure(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)
