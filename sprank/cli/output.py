"""Results on standard output. Names are never read as markup."""

from collections.abc import Mapping, Sequence
from typing import Any

import click

from sprank.ranking.metrics import family
from sprank.wording import counted, printable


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
    """Print a `Comparison.summary()`, with `extra` columns by model."""
    mode = "judged nodes only" if summary["unjudged"] == "skip" else "unjudged nodes as gain 0"
    queries = f"{counted(summary['queries'], 'query')} {which}".rstrip()
    columns = list(summary["models"][summary["baseline"]])
    metrics = family(columns)
    click.echo(f"On {queries}; {metrics} with {mode}:\n")
    extra, rows = extra or {}, []
    for name, means in summary["models"].items():
        cells = [figure(means[m], ".5g" if m == "loss" else ".4f") for m in columns]
        rows.append([name, *cells, *(column.get(name, "-") for column in extra.values())])
        if tests := summary["tests"].get(name):
            p_values = (figure(tests.get(metric, {}).get("p"), ".2g") for metric in columns)
            rows.append(["  p, paired t-test", *p_values, *[""] * len(extra)])
    table(["model", "loss", *(metric.upper() for metric in columns[1:]), *extra], rows)
    if count := summary["queries_with_nothing_relevant"]:
        click.echo(f"\nQueries with nothing relevant, which count with {metrics} 0: {count:,}.")
    if count := summary["queries_without_labels"]:
        click.echo(f"\nQueries without labels, which {metrics} leaves out: {count:,}.")


def figure(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)
