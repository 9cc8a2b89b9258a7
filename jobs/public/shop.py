"""A shop's log with times: the command line, the Recommender, and items without interactions."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from jobs.public import rivals
from jobs.public.commands import ONE_CORE, sprank
from jobs.public.network import Network
from jobs.public.results import Row, Wanted
from sprank import Recommender

_TOP, _NEW_SHARE, _LATELY_SECONDS = 20, 0.1, 10 * 86400
_SPLITS = {"default": (), "user": ("--hide-by", "user")}
_KEY = ["user", "item"]


class Shop:
    """Each figure is an NDCG@20: over all of the test's users, and over those in the log."""

    metrics = "ndcg@20", "returning"
    files = "interactions.parquet", "test.parquet"

    def rows(self, data: Path, out: Path, wanted: Wanted) -> Iterator[Row]:
        log, test = _read(data)
        for name, seconds, top in _rankings(data / self.files[0], log, test, out, wanted):
            returning = test[test["user"].isin(log["user"])]
            yield Row(
                name, {"ndcg@20": ndcg(top, test), "returning": ndcg(top, returning)}, seconds
            )


def _rankings(
    file: Path, log: pd.DataFrame, test: pd.DataFrame, out: Path, wanted: Wanted
) -> Iterator[tuple[str, float, pd.DataFrame]]:
    users = test["user"].unique()
    for how, split in _SPLITS.items():
        sprank("build", file, "--shape", "interactions", *split, "--out", out / how)
    if wanted.preset:
        for how in _SPLITS:
            began, run, top = time.perf_counter(), out / how / "run", out / f"{how}.parquet"
            flags = "--preset", "quality", "--metric", "ndcg@20", "--test-share", 0
            sprank("train", out / how / "train", "--out", run, *flags, *ONE_CORE)
            seconds = time.perf_counter() - began
            sprank("rank", out / how / "all", run, "--top", _TOP, "--out", top, *ONE_CORE)
            yield f"preset, hide by {how}", seconds, _as_pairs(pd.read_parquet(top))
        began = time.perf_counter()
        shop = Recommender(log).fit(threads=1)
        yield (
            "Recommender",
            time.perf_counter() - began,
            shop.recommend_all(users, _TOP).to_pandas(),
        )
    if wanted.rivals:
        votes = np.exp((log["time"] - log["time"].max()) / _LATELY_SECONDS)
        popular = votes.groupby(log["item"]).sum().rename("score").reset_index()
        yield "popular lately", 0, _best(pd.DataFrame({"user": users}).merge(popular, "cross"), log)
        began, whole = time.perf_counter(), Network(out / "default/all")
        for rival in rivals.for_interactions(Network(out / "default/train"), "ndcg@20"):
            seconds = time.perf_counter() - began
            yield rival.name, seconds, _as_pairs(whole.ranking(rival.on(whole), _TOP))


def new_items(data: Path, seed: int) -> dict[str, float]:
    """A tenth of the items leave the log. NDCG@20 among them, by the test's pairs."""
    (log, test), items = _read(data), pd.read_parquet(data / "items.parquet")
    items = items.astype({"item": str})
    new = items["item"].sample(frac=_NEW_SHARE, random_state=seed)
    log, test = log[~log["item"].isin(new)], test[test["item"].isin(new)]
    shop = Recommender(log, items=items).fit(threads=1)
    own = shop.recommend_all(test["user"].unique(), _TOP, allow=new).to_pandas()
    genres = pd.get_dummies(items.set_index("item")["genres"].explode()).groupby("item").sum()
    genres = genres.div(np.linalg.norm(genres, axis=1).clip(1), axis=0)
    tastes = genres.loc[log["item"]].groupby(log["user"].to_numpy()).sum().rename_axis("user")
    cosines = (tastes @ genres.loc[new].T).melt(ignore_index=False, value_name="score")
    rival = _best(cosines.reset_index(), log)
    return {"Recommender": ndcg(own, test), "cosine of genres": ndcg(rival, test)}


def ndcg(top: pd.DataFrame, relevant: pd.DataFrame) -> float:
    """A user who got nothing counts as 0."""
    ranks = relevant[_KEY].merge(top, how="left")
    gains = (1 / np.log2(ranks["rank"] + 1)).fillna(0).groupby(ranks["user"])
    ideal = np.cumsum(1 / np.log2(np.arange(_TOP) + 2))[gains.size().clip(upper=_TOP) - 1]
    return float((gains.sum() / ideal).mean())


def _best(scores: pd.DataFrame, log: pd.DataFrame) -> pd.DataFrame:
    """Of the items that each user lacks."""
    scores = scores[~scores.set_index(_KEY).index.isin(log.set_index(_KEY).index)]
    ranks = scores.groupby("user")["score"].rank("first", ascending=False)
    return scores.assign(rank=ranks)[ranks <= _TOP]


def _read(data: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    log, test = (_as_pairs(pd.read_parquet(data / name)) for name in Shop.files)
    return log, test


def _as_pairs(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns={"query": "user", "node": "item"}).astype(dict.fromkeys(_KEY, str))
