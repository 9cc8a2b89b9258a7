"""A corpus as a network, in which each passage and its entities are joined both ways."""

from collections.abc import Collection, Mapping

import numpy as np
import pyarrow as pa

from sprank.shapes.output import Tables
from sprank.shapes.passages.corpus import FIRST, REPEATED, SUBJECT, TITLE, WHOLE, Corpus

ENTITY = "[entity] "
"""Begins the id of an entity's node."""
COMMON = 200
_FLAGS = {"title": TITLE, "first": FIRST, "whole": WHOLE, "repeated": REPEATED}


def is_node(passages: int) -> bool:
    """An entity of one passage leads nowhere, and one of very many leads anywhere.

    Leaving both out makes a walk short, and bounds what a change touches.
    """
    return 1 < passages <= COMMON


def network_of(corpus: Corpus) -> Tables:
    return new_rows(corpus, corpus.slots, dict.fromkeys(corpus.mentions, 0))


def new_rows(corpus: Corpus, added: Collection[str], before: Mapping[str, int]) -> Tables:
    """The nodes to add or replace after a change, and the edges to add.

    `before` has the entities that it touched, each with the number of passages that it had.
    """
    entities = sorted(name for name in before if is_node(corpus.mentions.count(name)))
    entity, slots, flags = corpus.mentions.rows(entities)
    of_entities = {
        "entity": np.ones(len(entities)),
        "passages": np.log(np.bincount(entity)) / np.log(COMMON),
        "subject": np.bincount(entity, flags & SUBJECT) > 0,
        "one_word": [" " not in name for name in entities],
    }
    features = {
        name: np.concatenate([np.zeros(len(added)), values], dtype=np.float32)
        for name, values in of_entities.items()
    }
    ids = pa.array([*added, *(ENTITY + name for name in entities)], pa.string())
    nodes = {"node": ids, "candidate": features["entity"] == 0, **features}

    is_new = np.isin(slots, [corpus.slots[id] for id in added])
    is_new |= np.array([not is_node(before[name]) for name in entities], bool)[entity]
    passages = pa.array([corpus.ids[slot] for slot in slots[is_new].tolist()], pa.string())
    ends = passages, ids.take(len(added) + entity[is_new])
    edges = {"source": pa.chunked_array(ends), "target": pa.chunked_array(ends[::-1])}
    zeros = np.zeros(len(passages), np.float32)
    for name, flag in _FLAGS.items():  # each way has features, and so weights, of its own
        values = (flags[is_new] & flag > 0).astype(np.float32)
        edges[f"to_{name}"] = pa.chunked_array([values, zeros])
        edges[f"from_{name}"] = pa.chunked_array([zeros, values])
    return {"nodes": pa.table(nodes), "edges": pa.table(edges)}


def lost_nodes(corpus: Corpus, before: Mapping[str, int]) -> list[str]:
    """The entities that a change took out of the network."""
    were_nodes = (name for name, count in before.items() if is_node(count))
    return [ENTITY + name for name in were_nodes if not is_node(corpus.mentions.count(name))]
