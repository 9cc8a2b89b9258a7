"""MovieLens-100K, split in two ways. Every rating counts as an interaction."""

from pathlib import Path

import numpy as np
import pandas as pd

_EARLY_SHARE = 0.8


def by_user(ratings: Path, items: Path, genres: Path) -> dict[str, pd.DataFrame]:
    """The test has each user's last fifth."""
    rows = _ratings(ratings)
    users = rows.groupby("user")
    is_early = users.cumcount() < np.floor(_EARLY_SHARE * users["item"].transform("size"))
    return _split(rows, is_early) | {"items": _items(items, genres)}


def by_time(ratings: Path) -> dict[str, pd.DataFrame]:
    """The test has the last fifth of all ratings, so most of its users are new."""
    rows = _ratings(ratings)
    end = rows["time"].quantile(_EARLY_SHARE, interpolation="lower")
    return _split(rows, rows["time"] <= end)


def _ratings(file: Path) -> pd.DataFrame:
    rows = pd.read_csv(file, sep="\t", names=["user", "item", "rating", "time"], dtype=np.int64)
    return rows.sort_values("time", kind="stable")


def _split(rows: pd.DataFrame, is_early: pd.Series) -> dict[str, pd.DataFrame]:
    test = rows.loc[~is_early, ["user", "item"]].set_axis(["query", "node"], axis=1)
    return {"interactions": rows[is_early], "test": test.assign(label=1)}


def _items(items: Path, genres: Path) -> pd.DataFrame:
    names = pd.read_csv(genres, sep="|", header=None)[0].to_numpy()
    films = pd.read_csv(items, sep="|", header=None, encoding="latin-1")
    flags = films.iloc[:, -len(names) :].to_numpy(bool)
    year = pd.to_datetime(films[2], format="%d-%b-%Y").dt.year.astype(float)
    return pd.DataFrame({"item": films[0], "year": year, "genres": [[*names[f]] for f in flags]})
