"""From a network's rows to its arrays, in canonical order, checking what spans rows."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import starts_of
from sprank.datasets.assemble import Rows, edge_order, judged_of
from sprank.datasets.network import Network, NetworkQueries, PlainTable
from sprank.datasets.network_remarks import no_match
from sprank.datasets.options import drop_unknown_hint
from sprank.errors import InputError
from sprank.kernels.network.layout import Wiring
from sprank.problems import Problem, problems_of
from sprank.tables.sheet import shown
from sprank.wording import counted


def assemble_network(
    nodes: Rows | None, edges: Rows, seed_ids: Sequence[pa.ChunkedArray]
) -> tuple[Network, list[Problem]]:
    """Without `nodes`, they are the ids in the edges and the seeds."""
    ends = [edges.keys["source"], edges.keys["target"]]
    problems: list[Problem] = []
    if nodes is None:
        linked, seeds = distinct_ids(ends), distinct_ids(seed_ids)
        ids = distinct_ids([linked, seeds])
        if len(linked) and len(seeds) and len(ids) == len(linked) + len(seeds):
            problems.append(no_match("seeds: none is an end of an edge", linked.sort()))
        nodes = Rows(pa.table({"node": ids, "candidate": np.ones(len(ids), bool)}), pa.table({}))
    ids = distinct_ids([nodes.keys["node"]]).sort()
    places = np.asarray(pc.index_in(nodes.keys["node"], ids))
    _, rows, counts = np.unique(places, return_index=True, return_counts=True)
    problems += problems_of(
        "nodes: a node stands twice", "Keep one row for each node.", node=ids.filter(counts > 1)
    )
    source, target = (np.asarray(pc.index_in(end, ids).fill_null(-1), np.int64) for end in ends)
    known = (source >= 0) & (target >= 0)
    if not known.all():
        lacking = distinct_ids([ends[0].filter(source < 0), ends[1].filter(target < 0)]).sort()
        edge_count = counted(int((~known).sum()), "edge")
        what = f"edges: in {edge_count}, an end of an edge is not among the nodes"
        case = f"the nodes table lacks {counted(len(lacking), 'id')}, such as {shown(lacking[0])}"
        remedy = f"Use the same ids in both tables, or add the nodes. {drop_unknown_hint()}"
        problems.append(Problem(what, case, remedy))
    kept = np.flatnonzero(known)
    kept = kept[edge_order(source[kept] * len(ids) + target[kept], edges, kept)]
    starts = starts_of(np.bincount(source[kept], minlength=len(ids)))
    wiring = Wiring(starts, target[kept].astype(np.uint32), nodes["candidate"][rows])
    features = PlainTable.of(nodes.features, rows), PlainTable.of(edges.features, kept)
    return Network(ids, wiring, *features), problems


def distinct_ids(columns: Sequence[pa.Array | pa.ChunkedArray]) -> pa.Array:
    """As one array, whose offsets have 32 bits. That also keeps the kernels' indices in range."""
    try:
        return pc.unique(pa.chunked_array([pc.unique(ids) for ids in columns], pa.string()))
    except pa.ArrowCapacityError:
        raise InputError(
            "The network's ids take more than 2 GiB as text, the limit. Use shorter ids, such as "
            "numbers."
        ) from None


def assemble_queries(
    queries: pa.Array, network: Network, seeds: Rows, labels: Rows
) -> tuple[NetworkQueries, list[Problem]]:
    size, count = len(network.nodes), len(queries)
    places = network.places(seeds.keys["node"])
    known = np.flatnonzero(places >= 0)
    keys = seeds["query"][known] * size + places[known]
    keys, rows, repeats = np.unique(keys, return_index=True, return_counts=True)
    (query, nodes), rows = np.divmod(keys, size), known[rows]
    problems = problems_of(
        "seeds: a node stands twice in its query",
        "Keep one row for each query and node.",
        query=queries.take(query[repeats > 1]),
        node=network.nodes.take(nodes[repeats > 1]),
    )
    starts, is_candidate = starts_of(np.bincount(query, minlength=count)), seeds["candidate"][rows]

    labelled = network.places(labels.keys["node"])
    excluded = np.isin(labels["query"] * size + labelled, keys[~is_candidate])
    excluded = (labelled >= 0) & (excluded | ~np.append(network.wiring.candidate, True)[labelled])
    labelled[np.diff(starts)[labels["query"]] == 0] = -1
    kept = np.flatnonzero(~excluded)
    judged, conflicts = judged_of(queries, labels.take(kept), labelled[kept])

    lost = seeds["query"][places < 0], labels["query"][excluded]
    dropped = np.column_stack([np.bincount(own, minlength=count) for own in lost])
    own = nodes.astype(np.uint32), is_candidate, PlainTable.of(seeds.features, rows, starts)
    batch = NetworkQueries(np.arange(count), queries, network.nodes, judged, network, *own, dropped)
    return batch, problems + conflicts
