"""The public sets as passages and questions, and harder copies of them."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jobs.public.recipes import RECIPES, cf, twowiki

Rows = list[dict[str, Any]]

MULTI_HOP = "2wiki", "hotpot"


class Set(NamedTuple):
    passages: Rows
    train: Rows
    test: Rows

    def without_titles(self) -> "Set":
        return self._replace(passages=[p | {"title": ""} for p in self.passages])


def multi_hop(folder: Path) -> Set:
    """From train.csv and test.csv as published, or from their paragraphs pooled as JSON Lines.

    A passage's id is a hash of its content, since its place in the files gives the answers away.
    """
    if (folder / "corpus.jsonl").exists():
        corpus, questions = (_json_lines(folder / f"{n}.jsonl") for n in ("corpus", "questions"))
        ids = {
            p["id"]: hashlib.sha256((p["title"] + p["text"]).encode()).hexdigest()[:10]
            for p in corpus
        }
        corpus = [p | {"id": ids[p["id"]]} for p in corpus]
        questions = [q | {"gold": [ids[id] for id in q["gold"]]} for q in questions]
    else:
        corpus, questions = [], []
        for split in ("train", "test"):
            rows = pd.read_csv(folder / f"{split}.csv", dtype=str)
            paragraphs = twowiki.paragraphs_of(rows)
            gold = paragraphs.query("is_supporting").groupby("query")["id"].agg(list)
            corpus += paragraphs[["id", "title", "text"]].to_dict("records")
            questions += [
                {"id": id, "split": split, "question": question, "gold": gold[id]}
                for id, question in zip(rows["qid"], rows["question_text"], strict=True)
            ]
    train, test = (
        [
            {"id": q["id"], "question": q["question"], "gold": sorted({*q["gold"]})}
            for q in questions
            if q["split"] == split
        ]
        for split in ("train", "test")
    )
    return Set([p for _, p in sorted({p["id"]: p for p in corpus}.items())], train, test)


def one_hop(folder: Path) -> Set:
    """Cystic Fibrosis: titles and abstracts. A paper is gold if any judge marked it."""
    queries, *years = (folder / name for name in RECIPES["cf"].files)
    papers = [
        {"id": str(int(p["RN"])), "title": _spaced(p["TI"]), "text": _spaced(p["AB"] + p["EX"])}
        for year in years
        for p in cf.records_of(year, "PN")
    ]
    questions = [
        {
            "id": str(int(q["QN"])),
            "question": _spaced(q["QU"]),
            "gold": re.findall(r"(\d+)\s+\d{4}\b", q["RD"]),
        }
        for q in cf.records_of(queries, "QN")
    ]
    return Set(papers, [], questions)


def _spaced(text: str) -> str:
    return " ".join(text.split())


def _json_lines(file: Path) -> Rows:
    return [json.loads(line) for line in file.read_bytes().splitlines()]
