"""A small synthetic corpus, and an embedder that needs no download."""

import re
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(__file__).parents[2] / "data/passages"
PASSAGES = pd.read_csv(DATA / "passages.csv").to_dict("records")
_GOLD = pd.read_csv(DATA / "labels.csv").groupby("query")["node"].agg(list)
QUESTIONS = [
    {"id": query, "question": question, "gold": _GOLD[query]}
    for query, question in pd.read_csv(DATA / "questions.csv").itertuples(index=False)
]
KANITOR = "Where was the director of Kanitor born?"


class Hashing:
    """Counts of hashed words. It keeps the texts that it has seen."""

    def __init__(self, size=64, salt=""):
        self.size, self.salt, self.seen = size, salt, []

    def __call__(self, texts):
        self.seen += texts
        matrix = np.zeros((len(texts), self.size))
        for row, text in enumerate(texts):
            for word in re.findall(r"\w+", text.lower()):
                matrix[row, zlib.crc32(f"{word}{self.salt}".encode()) % self.size] += 1
        return matrix


def rows(*texts):
    return [{"id": f"p{number}", "text": text} for number, text in enumerate(texts, 1)]


def ids(found):
    return [id for id, _ in found]


def answers(index):
    return [index.search(own["question"], 10) for own in QUESTIONS[:8]]


def recall(index, questions=QUESTIONS, k=5):
    found = ((ids(index.search(own["question"], k)), own["gold"]) for own in questions)
    return np.mean([len({*best} & {*gold}) / len(gold) for best, gold in found])
