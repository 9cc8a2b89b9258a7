"""From each set's published files to its tables."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jobs.public.recipes import cf, movielens, pairs, twowiki, wikispeedia


class Recipe(NamedTuple):
    files: tuple[str, ...]
    make: Callable[..., dict[str, pd.DataFrame]]
    """From those files, in order, to the tables by their path in the set's folder."""


RECIPES = {
    "cf": Recipe(("cfquery", *(f"cf{year}" for year in range(74, 80))), cf.make),
    "wikispeedia": Recipe(
        ("articles.tsv", "links.tsv", "categories.tsv", "wikipedia_clickstreams.ngram"),
        wikispeedia.make,
    ),
    "2wiki": Recipe(("train.csv", "test.csv"), twowiki.make),
    "gowalla": Recipe(("train.txt", "test.txt"), pairs.gowalla),
    "citeulike": Recipe(("citeulike-a.npz",), pairs.citeulike),
    "movielens": Recipe(("u.data", "u.item", "u.genre"), movielens.by_user),
    "movielens-time": Recipe(("u.data",), movielens.by_time),
    "collegemsg": Recipe(("CollegeMsg.txt",), pairs.collegemsg),
}


def write(tables: dict[str, pd.DataFrame], folder: Path) -> None:
    """As Parquet, with features in single precision."""
    for name, rows in tables.items():
        file = folder / f"{name}.parquet"
        file.parent.mkdir(parents=True, exist_ok=True)
        narrow = rows.astype(dict.fromkeys(rows.select_dtypes("float"), "float32"))
        narrow.to_parquet(file, index=False, compression="zstd")
