"""The Cystic Fibrosis Database. A query's graph is BM25's best and their neighbours by citation."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.feature_extraction.text import TfidfVectorizer

from jobs.public.recipes.text import Field, terms
from sprank.arrays import Flags

_RETRIEVED = 100
_NEAREST = 4
_FIELDS = {
    "title": ["TI"],
    "abstract": ["AB", "EX"],
    "major_subjects": ["MJ"],
    "minor_subjects": ["MN"],
}
_TAGGED = re.compile(r"^([A-Z]{2}) (.*(?:\n(?![A-Z]{2} ).*)*)", re.MULTILINE)
_SOURCE = re.compile(r"(\d+)(?:\([^)]*\))?\.\s+P\s+(\d+)")  # volume(issue). P page
_REFERENCE = re.compile(r"^ *\d+ +(\S+) .*? (\d+) +(\d+) +\d{3}\.? *$", re.MULTILINE)

Record = defaultdict[str, str]


def make(queries: Path, *years: Path) -> dict[str, pd.DataFrame]:
    papers, tables = (
        _Papers([r for file in years for r in records_of(file, "PN")]),
        defaultdict(list),
    )
    for query in records_of(queries, "QN"):
        nodes, edges = papers.graph(query["QU"])
        marks = re.findall(r"(\d+)\s+(\d{4})\b", query["RD"])  # a digit for each of four judges
        grades = {paper: sum(map(int, digits)) for paper, digits in marks}
        labels = nodes[["node"]].assign(label=[grades.get(node, 0) for node in nodes["node"]])
        for name, rows in {"nodes": nodes, "edges": edges, "labels": labels}.items():
            rows.insert(0, "query", str(int(query["QN"])))
            tables[name].append(rows)
    return {name: pd.concat(parts) for name, parts in tables.items()}


def records_of(file: Path, first_tag: str) -> list[Record]:
    records: list[Record] = []
    for tag, text in _TAGGED.findall(file.read_text("latin-1")):
        if tag == first_tag:
            records.append(defaultdict(str))
        if records:
            records[-1][tag] += f" {text}"
    if not records:
        raise ValueError(f"no line of {file.name} begins with {first_tag}")
    return records


def citations(papers: list[Record]) -> Flags:
    """[citing, cited], from each paper's lists of references (RF) and of citations (CT).

    They are matched by volume, page and the first four letters of the author. That misses an
    author whose name begins with a shorter word, and an entry whose number has a mark such as $.
    The documented figures are on exactly these links.
    """
    places = {
        (_letters(paper["AU"]), *found.groups()): place
        for place, paper in enumerate(papers)
        if (found := _SOURCE.search(paper["SO"]))
    }
    cites = np.zeros((len(papers), len(papers)), bool)
    for place, paper in enumerate(papers):
        for tag, matrix in {"RF": cites, "CT": cites.T}.items():
            keys = [(_letters(author), *rest) for author, *rest in _REFERENCE.findall(paper[tag])]
            matrix[place, [places[key] for key in keys if key in places]] = True
    np.fill_diagonal(cites, False)
    return cites


def _letters(author: str) -> str:
    return re.sub("[^A-Z]", "", author.upper())[:4]


class _Papers:
    def __init__(self, papers: list[Record]) -> None:
        self._ids = np.array([str(int(paper["RN"])) for paper in papers])
        tags = {"all": [tag for own in _FIELDS.values() for tag in own], **_FIELDS}
        texts = {name: [" ".join(p[tag] for tag in tags[name]) for p in papers] for name in tags}
        self._fields = {name: Field(own) for name, own in texts.items()}
        self._tfidf = TfidfVectorizer(analyzer=terms, sublinear_tf=True)
        self._vectors = self._tfidf.fit_transform(texts["all"])
        self._cosines = (self._vectors @ self._vectors.T).toarray()
        np.fill_diagonal(self._cosines, 0)
        self._cites = citations(papers)
        self._neighbours = self._cites | self._cites.T
        likeness = (-self._cosines).argsort(axis=1, kind="stable").argsort(axis=1)
        self._linked = self._neighbours | (likeness < _NEAREST)

    def graph(self, query: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        nodes = self._features(query)
        seeds = nodes["seed"].to_numpy()
        kept = np.flatnonzero(seeds | self._neighbours[seeds].any(axis=0))
        source, target = kept[np.argwhere(self._linked[kept][:, kept]).T]
        edges = {
            "source": self._ids[source],
            "target": self._ids[target],
            "cites": self._cites[source, target].astype(float),
            "cited_by": self._cites[target, source].astype(float),
            "text_similarity": self._cosines[source, target],
        }
        return nodes.take(kept), pd.DataFrame(edges)

    def _features(self, query: str) -> pd.DataFrame:
        whole, title = self._fields["all"], self._fields["title"]
        scores = {f"bm25_{name}": field.bm25(query) for name, field in self._fields.items()}
        ranks = (-scores["bm25_all"]).argsort(kind="stable").argsort() + 1
        asked = max(len(whole.known(query)), 1)
        return pd.DataFrame(
            {
                "node": self._ids,
                "seed": ranks <= _RETRIEVED,
                **scores,
                "coverage_all": whole.matches(query) / asked,
                "coverage_title": title.matches(query) / asked,
                "tfidf_cosine": self._vectors @ self._tfidf.transform([query]).toarray()[0],
                "reciprocal_rank": 1 / ranks,
                "log_length": np.log1p([len(words) for words in whole.documents]),
                "log_cited_by": np.log1p(self._cites.sum(axis=0)),
                "log_cites": np.log1p(self._cites.sum(axis=1)),
            }
        )
