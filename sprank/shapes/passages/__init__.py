"""Passages and questions as a network, and the models that ship for its features."""

import logging
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import resources

import numpy as np
import pyarrow as pa

from sprank import progress
from sprank.errors import InputError
from sprank.messages import option, warn
from sprank.model import Model
from sprank.shapes.options import BuildOptions
from sprank.shapes.output import Tables
from sprank.shapes.passages.corpus import Corpus, Vectors
from sprank.shapes.passages.graph import network_of
from sprank.shapes.passages.reading import Asked, read_passages, read_questions
from sprank.shapes.passages.seeds import Question
from sprank.shapes.user_tables import read_labels
from sprank.tables.source import Origin
from sprank.wording import counted, quote

log = logging.getLogger("sprank")

MODEL_FILES = {False: "sparse.json", True: "hybrid.json"}
"""By whether there is an embedder."""


@cache
def shipped_model(embeds: bool) -> Model:
    file = resources.files(__name__) / MODEL_FILES[embeds]
    return Model.from_json(file.read_bytes(), file)


def outputs(options: BuildOptions) -> Mapping[str, Sequence[str]]:
    return {"": ("nodes", "edges", "seeds", "labels", "model")}


def make_tables(origins: Sequence[Origin], options: BuildOptions) -> dict[str, Tables]:
    if options.questions is None:
        shape = option("shape", "passages")
        raise InputError(f"{shape} needs {option('questions')}, from which the seeds are made.")
    if not (passages := read_passages(origins, options.triples, options.source)):
        raise InputError(f"{origins[0]} has no passages.")
    questions = read_questions(options.questions, passages, options.source)
    labels = None
    if options.labels is not None:
        labels = read_labels(options.labels, options.source, in_network=True)
    corpus = Corpus()
    with progress.task("Indexing the passages"):
        corpus.add(passages, np.zeros((len(passages), 0), np.float32))
    with progress.task("Finding the seeds"):
        tables = tables_of(corpus, questions)
    if labels is not None:
        if "labels" in tables:
            log.info(f"The labels are those of {option('labels')}, and not the questions' gold.")
        if set(labels["query"].to_pylist()).isdisjoint(questions):
            raise InputError(f"{options.labels} has the id of no question.")
        tables["labels"] = labels
    return {"": tables | {"model": shipped_model(embeds=False)}}


def tables_of(
    corpus: Corpus, questions: Mapping[str, Asked], vectors: Vectors | None = None
) -> Tables:
    """The network, with these questions' seeds and any labels. `vectors` are the questions'."""
    found = {
        query: pa.table(Question(corpus, text, None if vectors is None else vectors[at]).seeds())
        for at, (query, (text, _)) in enumerate(questions.items())
    }
    seeds = [own.add_column(0, "query", [[q] * len(own)]) for q, own in found.items() if len(own)]
    if not seeds:
        raise InputError("No question has a word that is in a passage.")
    if lost := [query for query, own in found.items() if not len(own)]:
        warn(f"No passage has a word of {counted(len(lost), 'question')}, as of {quote(lost[0])}.")
    tables = network_of(corpus) | {"seeds": pa.concat_tables(seeds)}
    gold = [{"query": q, "node": id, "label": 1} for q, own in questions.items() for id in own.gold]
    return tables | ({"labels": pa.Table.from_pylist(gold)} if gold else {})
