"""Run from the project's root: python -m jobs.public --help"""

import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from pickle import UnpicklingError
from zipfile import BadZipFile

import click
import numpy as np

from jobs.public.curve import RANKERS, labelled_queries, measure_draw
from jobs.public.facts import METRICS, measure_split
from jobs.public.recipes import RECIPES, write
from jobs.public.results import Wanted
from jobs.public.shop import Shop, new_items
from jobs.public.trials import TRIALS
from sprank.cli import output

_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
_NEW_FOLDER = click.Path(file_okay=False, path_type=Path)
_MALFORMED = ValueError, LookupError, SyntaxError, EOFError, BadZipFile, UnpicklingError
_sets = click.argument("sets", nargs=-1, type=click.Choice(list(TRIALS)), metavar="[SET]...")


@click.group(epilog=f"The sets are {', '.join(TRIALS)}.")
def main() -> None:
    """Build the public sets, and measure sprank and its rivals on them."""


@main.command()
@click.argument("raw", type=_FOLDER)
@_sets
@click.option(
    "--out", required=True, type=_NEW_FOLDER, metavar="FOLDER", help="Each set goes to FOLDER/SET."
)
def build(raw: Path, sets: Sequence[str], out: Path) -> None:
    """Make each SET, or all that RAW has, from its published files in RAW/SET.

    citeulike's file holds a pickle, which is loaded with nothing but NumPy's arrays allowed.
    """
    files = {name: [raw / name / f for f in RECIPES[name].files] for name in _chosen(raw, sets)}
    _require(file for own in files.values() for file in own)
    _refuse_taken(out / name for name in files)
    for name, own in files.items():
        try:
            tables = RECIPES[name].make(*own)
        except _MALFORMED as error:
            cause = f"{type(error).__name__}: {error}"
            raise click.UsageError(f"{raw / name} is not as published. {cause}") from error
        write(tables, out / name)
        sizes = ", ".join(f"{table} {len(rows):,}" for table, rows in tables.items())
        click.echo(f"Wrote {out / name}, with these rows: {sizes}.")


@main.command()
@click.argument("folder", type=_FOLDER)
@_sets
@click.option("--no-rivals", is_flag=True, help="Measure only the preset.")
@click.option("--rivals-only", is_flag=True, help="Do not train the preset.")
@click.option(
    "--keep",
    type=_NEW_FOLDER,
    metavar="DIR",
    help="Keep each set's networks, run and top-20 files in DIR/SET.",
)
def table(
    folder: Path, sets: Sequence[str], no_rivals: bool, rivals_only: bool, keep: Path | None
) -> None:
    """Train and measure the preset and its rivals on each SET, or on all that FOLDER has."""
    if no_rivals and rivals_only:
        raise click.UsageError("Give --no-rivals or --rivals-only, not both.")
    sets = _chosen(folder, sets)
    _require(folder / name / file for name in sets for file in TRIALS[name].files)
    if keep:
        _refuse_taken(keep / name for name in sets)
    wanted = Wanted(not rivals_only, not no_rivals, preset_ranking=keep is not None)
    with tempfile.TemporaryDirectory() as scratch:
        for name in sets:
            trial, out = TRIALS[name], (keep or Path(scratch)).absolute() / name
            out.mkdir(parents=True)
            rows = [
                [
                    f"{row.ranker} ({row.settings})" if row.settings else row.ranker,
                    *(f"{row.means[metric]:.4f}" for metric in trial.metrics),
                    f"{row.seconds:.1f}",
                ]
                for row in trial.rows(folder.absolute() / name, out, wanted)
            ]
            output.table([name, *map(str.upper, trial.metrics), "training, s"], rows)
            click.echo()


@main.command()
@click.argument("data", type=_FOLDER)
@click.option("--metric", default="ndcg@10", show_default=True)
@click.option("--size", "sizes", type=click.IntRange(2), multiple=True, default=(10, 20, 50, 200))
@click.option("--draws", type=click.IntRange(1), default=3, show_default=True)
def curve(data: Path, metric: str, sizes: Sequence[int], draws: int) -> None:
    """Train on a few of DATA's queries: each ranker's mean on the rest, and its worst draw."""
    _require([data / "labels.parquet"])
    count, rows = len(labelled_queries(data)), []
    for size in (size for size in sizes if size < count):
        found = []
        for seed in range(draws):
            with tempfile.TemporaryDirectory() as out:
                found.append(measure_draw(data.absolute(), metric.lower(), size, seed, Path(out)))
        rows.append(
            [str(size), *(f"{own.mean():.3f} ({own.min():.3f})" for own in np.array(found).T)]
        )
    output.table(["queries", *RANKERS], rows)


@main.command("new-items")
@click.argument("data", type=_FOLDER)
@click.option("--draws", type=click.IntRange(1), default=3, show_default=True)
def rank_new_items(data: Path, draws: int) -> None:
    """Take a tenth of the items out of DATA's log, and rank them by their attributes."""
    _require(data / name for name in (*Shop.files, "items.parquet"))
    found = [new_items(data, seed) for seed in range(draws)]
    rows = [[name, *(f"{own[name]:.4f}" for own in found)] for name in found[0]]
    output.table(["NDCG@20", *(f"draw {seed + 1}" for seed in range(draws))], rows)


@main.command()
@click.argument("split", type=_FOLDER)
@click.option("--ask", type=click.Choice(["test", "valid"]), default="test", show_default=True)
def facts(split: Path, ask: str) -> None:
    """Train on a knowledge graph, and measure the preset and PageRank by filtered ranking.

    SPLIT has files of facts named train, valid and test, and new if the test has its own graph.
    """
    files = {file.name.partition(".")[0]: file for file in split.absolute().iterdir()}
    _require(files.get(name, split / name) for name in ("train", "valid", "test"))
    with tempfile.TemporaryDirectory() as out:
        rows = measure_split(files, ask, Path(out))
    output.table([split.name, *map(str.upper, METRICS), "training, CPU s", "peak GB"], rows)


def _chosen(folder: Path, sets: Sequence[str]) -> list[str]:
    if chosen := list(dict.fromkeys(sets)) or [name for name in TRIALS if (folder / name).is_dir()]:
        return chosen
    raise click.UsageError(f"{folder} has no folder of a set: {', '.join(TRIALS)}.")


def _require(files: Iterable[Path]) -> None:
    if missing := [str(file) for file in files if not file.is_file()]:
        raise click.UsageError(f"Missing {', '.join(missing)}. See docs/experiments.md.")


def _refuse_taken(folders: Iterable[Path]) -> None:
    if taken := [folder for folder in folders if folder.exists()]:
        raise click.UsageError(f"{taken[0]} exists. Remove it, or choose another folder.")


if __name__ == "__main__":
    main()
