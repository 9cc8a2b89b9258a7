"""Wikispeedia. A query is a target: half of its games give the graph, and the others the grades."""

from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

_FEWEST_GAMES = 20
_GRADES = 0.1, 0.2, 0.4
"""The shares of games through a page from which its grade is 2, 3 and 4. Any game makes it 1."""

Games = list[list[str]]


def make(articles: Path, links: Path, categories: Path, paths: Path) -> dict[str, pd.DataFrame]:
    wiki, by_target = _Wiki(articles, links, categories), defaultdict(list)
    for game in _rows(paths, ","):
        by_target[game[-1]].append(game)
    tables = defaultdict(list)
    for target in wiki.in_order(
        {t for t, games in by_target.items() if len(games) >= _FEWEST_GAMES}
    ):
        seen, unseen = by_target[target][::2], by_target[target][1::2]
        pages = wiki.in_order({page for game in seen for page in game})
        own = {
            "nodes": _visits(pages, seen).join(wiki.features(pages, target)),
            "edges": _transitions(seen),
            "labels": _grades([page for page in pages if page != target], unseen),
        }
        for name, rows in own.items():
            rows.insert(0, "query", target)
            tables[name].append(rows)
    if not tables:
        raise ValueError(f"no target has {_FEWEST_GAMES} games")
    return {name: pd.concat(parts) for name, parts in tables.items()}


def _rows(file: Path, separator: str = "\t") -> list[list[str]]:
    lines = file.read_text("utf-8").splitlines()
    return [line.split(separator) for line in lines if line and not line.startswith("#")]


class _Wiki:
    def __init__(self, articles: Path, links: Path, categories: Path) -> None:
        self._places = {name: place for place, (name,) in enumerate(_rows(articles))}
        self._links = nx.DiGraph([(a, b) for a, b in _rows(links) if a != b])
        self._links.add_nodes_from(self._places)
        self._out = {page: set(self._links.successors(page)) for page in self._places}
        self._in = {page: set(self._links.predecessors(page)) for page in self._places}
        self._topics: dict[str, set[tuple[str, ...]]] = defaultdict(set)
        for page, category in _rows(categories):
            _, *levels = category.split(".")  # all begin with "subject"
            self._topics[page].update(tuple(levels[: n + 1]) for n in range(len(levels)))

    def in_order(self, pages: set[str]) -> list[str]:
        return sorted(pages, key=self._places.__getitem__)

    def features(self, pages: list[str], target: str) -> pd.DataFrame:
        clicks = nx.single_target_shortest_path_length(self._links, target)
        out, into, topics = self._out, self._in, self._topics
        return pd.DataFrame(
            {
                "closeness_to_target": [1 / (1 + clicks.get(p, np.inf)) for p in pages],
                "linked_from_target": [float(p in out[target]) for p in pages],
                "log_shared_out_links": np.log1p([len(out[p] & out[target]) for p in pages]),
                "log_shared_in_links": np.log1p([len(into[p] & into[target]) for p in pages]),
                "shared_topics": [float(len(topics[p] & topics[target])) for p in pages],
                "log_in_links": np.log1p([len(into[p]) for p in pages]),
                "log_out_links": np.log1p([len(out[p]) for p in pages]),
            }
        )


def _visits(pages: list[str], games: Games) -> pd.DataFrame:
    firsts = Counter(game[0] for game in games)
    starts = np.array([firsts[page] for page in pages])
    columns = {"node": pages, "seed": starts > 0, "log_starts": np.log1p(starts)}
    return pd.DataFrame(columns | {"visit_share": _shares(pages, games)})


def _transitions(games: Games) -> pd.DataFrame:
    counts = Counter(click for game in games for click in pairwise(game))
    rows = [(*click, float(count)) for click, count in sorted(counts.items())]
    return pd.DataFrame(rows, columns=["source", "target", "transitions"])


def _grades(pages: list[str], games: Games) -> pd.DataFrame:
    """A game's first and last page were not the player's choice."""
    shares = _shares(pages, [game[1:-1] for game in games])
    grades = [(share > 0) + sum(share >= least for least in _GRADES) for share in shares]
    return pd.DataFrame({"node": pages, "label": grades})


def _shares(pages: list[str], games: Games) -> list[float]:
    through = Counter(page for game in games for page in set(game))
    return [through[page] / len(games) for page in pages]
