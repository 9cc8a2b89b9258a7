"""From any corpus and questions to a network's nodes, edges and seeds.

A passage links to those whose titles it mentions, and they link back. A question's seeds are its
best passages by BM25 and those that it names. Nothing here sees a label.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jobs.public.recipes.text import Field

_RETRIEVED = 100
_LONGEST_TITLE = 12


class Mention(NamedTuple):
    position: int
    """In words, where the title first stands."""
    inside_longer_title: bool


class Corpus:
    def __init__(self, passages: pd.DataFrame) -> None:
        """`passages` has the columns id, title and text."""
        self._ids, self._texts = passages["id"].to_numpy(str), list(passages["text"])
        self._whole = Field(passages["title"] + " " + passages["text"])
        self._title = Field(passages["title"])
        self._title_terms = np.array([max(len(set(t)), 1) for t in self._title.documents])
        # Texts call "Mercury (planet)" just Mercury.
        self._names = [_words(re.sub(r"\s*\(.*\)$", "", title)) for title in passages["title"]]
        self._bearers: dict[tuple[str, ...], list[int]] = {}
        for passage, name in enumerate(self._names):
            self._bearers.setdefault(name, []).append(passage)

    def graph(self) -> dict[str, pd.DataFrame]:
        """The tables `nodes` and `edges`."""
        links = {
            (source, target): mention
            for source, text in enumerate(self._texts)
            for target, mention in self._mentions(text).items()
            if target != source
        }
        sources, targets = np.array(list(links), int).reshape(-1, 2).T
        nodes = {
            "node": self._ids,
            "log_length": np.log1p([len(_words(text)) for text in self._texts]),
            "log_title_length": np.log1p([len(name) for name in self._names]),
            "log_mentioned": np.log1p(np.bincount(targets, minlength=len(self._ids))),
            "log_namesakes": np.log([len(self._bearers[name]) for name in self._names]),
        }
        features = {
            "log_position": np.log1p([mention.position for mention in links.values()]),
            "inside_longer_title": [float(m.inside_longer_title) for m in links.values()],
            "mutual": [float((target, source) in links) for source, target in links],
            "namesake": [float(self._names[a] == self._names[b]) for a, b in links],
        }
        edges = pd.concat(
            pd.DataFrame(
                {"source": self._ids[a], "target": self._ids[b], "backward": backward, **features}
            )
            for a, b, backward in [(sources, targets, 0.0), (targets, sources, 1.0)]
        )
        return {"nodes": pd.DataFrame(nodes), "edges": edges}

    def seeds(self, questions: Mapping[str, str]) -> pd.DataFrame:
        """The table `seeds`, from each question's text by its id."""
        return pd.concat(self._seeds(query, text) for query, text in questions.items())

    def _seeds(self, query: str, text: str) -> pd.DataFrame:
        scores, mentions = self._whole.bm25(text), self._mentions(text)
        ranks = np.lexsort([self._ids, -scores]).argsort() + 1
        named = [passage for passage, how in mentions.items() if not how.inside_longer_title]
        seeds = np.union1d(np.flatnonzero(ranks <= _RETRIEVED), np.array(list(mentions), int))
        return pd.DataFrame(
            {
                "query": query,
                "node": self._ids[seeds],
                "bm25": scores[seeds],
                "bm25_title": self._title.bm25(text)[seeds],
                "share_of_best": scores[seeds] / (scores.max() or 1),
                "reciprocal_rank": 1 / ranks[seeds],
                "title_covered": (self._title.matches(text) / self._title_terms)[seeds],
                "named": np.isin(seeds, named).astype(float),
            }
        )

    def _mentions(self, text: str) -> dict[int, Mention]:
        words, reached = _words(text), 0
        found: dict[int, Mention] = {}
        for start in range(len(words)):
            for end in range(min(start + _LONGEST_TITLE, len(words)), start, -1):
                if bearers := self._bearers.get(words[start:end]):
                    found = dict.fromkeys(bearers, Mention(start, end <= reached)) | found
                    reached = max(reached, end)
        return found


def _words(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\w+", text.lower()))
