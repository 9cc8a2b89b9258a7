"""What the candidates table allows: a query's true rows if it has any, less its false rows."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags, Ints, starts_of
from sprank.datasets.network import Network
from sprank.kernels.network.layout import CandidateLists
from sprank.tables.strict.cells import as_large
from sprank.wording import counted


def allowed(candidates: pa.Table, query: Ints, nodes: pa.Array | pa.ChunkedArray) -> Flags:
    """By id, whether or not a graph has the node. Queries are places in the batch, as in `keys`."""
    if not len(candidates):
        return np.ones(len(query), bool)
    ids = pc.unique(as_large(candidates["node"]))

    def keys(query: Ints, nodes: pa.Array | pa.ChunkedArray) -> Ints:
        codes = pc.index_in(as_large(nodes), ids).fill_null(len(ids))
        return query * (len(ids) + 1) + np.asarray(codes, np.int64)

    of_rows, is_true = candidates["query"].to_numpy(), candidates["candidate"].to_numpy()
    rows, asked = keys(of_rows, candidates["node"]), keys(query, nodes)
    is_open = np.isin(asked, rows[is_true]) | ~np.isin(query, of_rows[is_true])
    return is_open & ~np.isin(asked, rows[~is_true])


def lists_of(
    candidates: pa.Table, count: int, network: Network, excluded_seeds: Ints
) -> tuple[CandidateLists, Ints]:
    """For so many queries, with each one's count of ids that are no nodes.

    `excluded_seeds` are those that are no candidates, as query x the network's size + node.
    """
    query, places = candidates["query"].to_numpy(), network.places(candidates["node"])
    allows = np.bincount(query[candidates["candidate"].to_numpy()], minlength=count) > 0
    kept = allowed(candidates, query, candidates["node"]) == allows[query]
    kept &= np.append(network.adjacency.candidate, False)[places]
    keys = np.setdiff1d((query * len(network.nodes) + places)[kept], excluded_seeds)
    of_keys, nodes = np.divmod(keys, len(network.nodes))
    starts = starts_of(np.bincount(of_keys, minlength=count))
    unknown = np.bincount(query[places < 0], minlength=count)
    return CandidateLists(starts, nodes.astype(np.uint32), allows), unknown


def candidate_notices(unknown: Ints, excluded_labels: Ints) -> Iterator[str]:
    """From counts by query."""
    if count := unknown.sum():
        yield f"Dropped {counted(count, 'row')} of candidates whose ids are not in the graph."
    if count := excluded_labels.sum():
        yield f"Labels of nodes that are no candidates, which are ignored: {count:,}."
