"""Run from the project's root: python -m jobs.passages --help"""

from collections.abc import Callable
from pathlib import Path

import click

from jobs.passages import recall as recalls
from jobs.passages import speed as speeds
from jobs.passages.embedder import MiniLM
from jobs.passages.sets import MULTI_HOP, Set, multi_hop, one_hop
from jobs.passages.training import trained
from sprank.cli import output
from sprank.shapes import passages

_raw = click.argument("raw", type=click.Path(exists=True, file_okay=False, path_type=Path))
_cache = click.option(
    "--cache", type=click.Path(path_type=Path), metavar="FILE", help="Keep the embeddings here."
)


@click.group()
def main() -> None:
    """Train and measure the Retriever. RAW has the published files in 2wiki, hotpot and cf."""


@main.command()
@_raw
@_cache
@click.option(
    "--out",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    default=Path(passages.__file__).parent,
    help="Default: the package's folder, where they replace the shipped ones.",
)
def models(raw: Path, cache: Path | None, out: Path) -> None:
    """Make the two shipped models again, from the training questions of 2wiki and hotpot."""
    sets = [_read(multi_hop, raw / name) for name in MULTI_HOP]
    for embeds, file in passages.MODEL_FILES.items():
        trained(sets, MiniLM(cache) if embeds else None).save(out / file)
        click.echo(f"Wrote {out / file}.")


@main.command()
@_raw
@_cache
@click.option("--embed", is_flag=True, help="With all-MiniLM-L6-v2.")
def recall(raw: Path, cache: Path | None, embed: bool) -> None:
    """Recall@5 on each set by a model trained on the other, and on cf by the shipped one."""
    sets = {name: _read(multi_hop, raw / name) for name in MULTI_HOP}
    cf, embedder, rows = _read(one_hop, raw / "cf"), MiniLM(cache) if embed else None, {}
    for name, other in MULTI_HOP, MULTI_HOP[::-1]:
        model = trained([sets[other]], embedder)
        rows[name] = recalls.measure(sets[name], model, embedder)
        rows[f"{name}, no titles"] = recalls.measure(sets[name].without_titles(), model, embedder)
    rows["cf"] = recalls.measure(cf, None, embedder)
    cells = [[name, *(f"{mean:.3f}" for mean in row.values())] for name, row in rows.items()]
    output.table(["Recall@5", *rows["cf"]], cells)


@main.command()
@_raw
@click.option("--size", type=click.IntRange(2), help="Default: hotpot's passages, without copies.")
def speed(raw: Path, size: int | None) -> None:
    """Time and memory without an embedder, on hotpot and synthetic copies of it."""
    hotpot = _read(multi_hop, raw / "hotpot")
    row = speeds.measure(hotpot, size or len(hotpot.passages))
    output.table(list(row), [list(row.values())])


def _read(read: Callable[[Path], Set], folder: Path) -> Set:
    try:
        return read(folder)
    except (OSError, ValueError, LookupError, SyntaxError) as error:
        cause = f"{type(error).__name__}: {error}"
        raise click.UsageError(f"{folder} is not as docs/retrieve.md has it. {cause}") from error


if __name__ == "__main__":
    main()
