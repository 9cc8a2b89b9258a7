"""2WikiMultiHopQA: all questions' paragraphs as one corpus, and a network for each split.

A question's id and its own list of paragraphs give its answer away, so neither is a feature.
"""

import ast
import hashlib
from pathlib import Path

import pandas as pd

from jobs.public.recipes.passages import Corpus


def make(train: Path, test: Path) -> dict[str, pd.DataFrame]:
    splits = {
        split: pd.read_csv(file, dtype=str, usecols=["qid", "question_text", "context"])
        for split, file in {"train": train, "test": test}.items()
    }
    paragraphs = {split: paragraphs_of(questions) for split, questions in splits.items()}
    corpus = Corpus(pd.concat(paragraphs.values())[["id", "title", "text"]].drop_duplicates("id"))
    graph, tables = corpus.graph(), {}
    for split, questions in splits.items():
        gold = paragraphs[split].query("is_supporting").rename(columns={"id": "node"})
        own = {
            "seeds": corpus.seeds(questions.set_index("qid")["question_text"].to_dict()),
            "labels": gold[["query", "node"]].drop_duplicates().assign(label=1),
        }
        for name, rows in (graph | own).items():  # sorted, or the order would show the lists
            tables[f"{split}/{name}"] = rows.sort_values(list(rows.columns[:3]))
    return tables


def paragraphs_of(questions: pd.DataFrame) -> pd.DataFrame:
    """`context` is a printed NumPy array of dicts, with line breaks where a list has commas."""
    rows = pd.DataFrame(
        {"query": query, **paragraph}
        for query, context in zip(questions["qid"], questions["context"], strict=True)
        for paragraph in ast.literal_eval(context.replace("}\n", "},"))
    ).rename(columns={"paragraph_text": "text"})
    contents = rows["title"] + rows["text"]
    return rows.assign(id=[hashlib.sha256(text.encode()).hexdigest()[:10] for text in contents])
