"""What the tests of the estimator share."""

import numpy as np

from sprank import SupervisedPageRank
from tests.data import random_tables
from tests.networks import random_network

KINDS = {"own graphs": random_tables(queries=12), "network": random_network(queries=12)}


def walk(**parameters):
    return SupervisedPageRank(**{"method": "lbfgs", "link": "exp", "steps": 4} | parameters)


def only(tables, queries):
    """The reference for every split: the tables, filtered by pandas."""
    return {n: t[t["query"].isin(queries)] if "query" in t else t for n, t in tables.items()}


def table_of_queries(tables):
    return "seeds" if "seeds" in tables else "nodes"


def ids_of(tables):
    return np.array(sorted(set(tables[table_of_queries(tables)]["query"])))
