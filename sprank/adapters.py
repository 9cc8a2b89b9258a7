"""Ways in from other libraries' graphs and frames, to the tables that `fit` and `predict` take."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from sprank.errors import InputError
from sprank.messages import python_api
from sprank.shapes import SHAPES
from sprank.shapes.arguments import python_arguments, rows_origin
from sprank.shapes.options import BuildOptions, DateOrder, HideBy, TimeUnit, warning_of_unused
from sprank.shapes.output import Tables
from sprank.tables.lenient.headerless import NUMBER
from sprank.tables.lenient.names import ROLES
from sprank.threads import using

_NODE_KEYS, _EDGE_KEYS = ("query", "node"), ("query", "source", "target")


def from_networkx(graphs: Mapping[Any, Any]) -> Tables:
    """Tables from a networkx graph for each query.

    The node attributes `seed` and `label` play those roles; a node without `label`, or with NaN,
    is unjudged, and where any node has `seed`, one without it is no seed. Other numeric
    attributes of nodes and edges are features. An undirected edge leads both ways.
    """
    nodes, edges, labels = [], [], []
    for query, graph in _by_query(graphs):
        for node, attributes in graph.nodes(data=True):
            row = {**attributes, "query": str(query), "node": str(node)}
            if (label := row.pop("label", None)) is not None and label == label:
                labels.append({"query": row["query"], "node": row["node"], "label": label})
            nodes.append(row)
        for source, target, attributes in graph.to_directed(as_view=True).edges(data=True):
            ends = {"query": str(query), "source": str(source), "target": str(target)}
            edges.append({**attributes, **ends})
    if any("seed" in row for row in nodes):
        nodes = [{"seed": False, **row} for row in nodes]
    tables = {"nodes": _table(nodes, _NODE_KEYS), "edges": _table(edges, _EDGE_KEYS)}
    return tables | ({"labels": _table(labels, _NODE_KEYS)} if _are_grades(labels) else {})


def _are_grades(labels: list[dict[str, Any]]) -> bool:
    """GEXF, GML and Gephi keep a node's name under `label`, as text."""
    if not labels or not all(isinstance(row["label"], str) for row in labels):
        return bool(labels)
    names = all(row["label"] == row["node"] for row in labels)
    names = names or not all(re.fullmatch(NUMBER, row["label"].strip()) for row in labels)
    what = "taken for names, so there are no grades" if names else "read as grades"
    advice = "Store grades as numbers." if names else "Remove it if it holds names."
    warnings.warn(f"The attribute 'label' is text, and is {what}. {advice}", RuntimeWarning, 3)
    return not names


def _by_query(graphs: Mapping[Any, Any]) -> Iterable[tuple[Any, Any]]:
    if not isinstance(graphs, Mapping) or hasattr(graphs, "shape"):
        raise InputError(f"Give a mapping {{query: graph}}, not a {type(graphs).__name__}.")
    return graphs.items()


def _table(rows: list[dict[str, Any]], keys: Sequence[str]) -> pa.Table:
    columns = {key: pa.array([row[key] for row in rows], pa.string()) for key in keys}
    for name in dict.fromkeys(name for row in rows for name in row if name not in keys):
        try:
            columns[str(name)] = pa.array([_for_arrow(row.get(name)) for row in rows])
        except OverflowError:
            raise InputError(f"The attribute {name!r} has a number that is too large.") from None
        except (pa.ArrowException, TypeError) as error:
            raise InputError(f"The attribute {name!r} mixes types: {error}") from None
    return pa.table(columns)


def _for_arrow(value: Any) -> Any:
    """Arrow takes no integer beyond 64 bits, nor beside floats one that a float would round."""
    return float(value) if isinstance(value, Integral) and abs(int(value)) > 2**53 else value


def from_scipy(
    matrices: Mapping[Any, Any],
    features: Mapping[Any, ArrayLike] | None = None,
    labels: Mapping[Any, ArrayLike] | None = None,
    seeds: Mapping[Any, ArrayLike] | None = None,
    feature_names: Sequence[str] | None = None,
) -> Tables:
    """Tables from a sparse adjacency matrix for each query. Nodes are named by their row.

    A nonzero entry [i, j] is an edge from i to j, with the feature `weight`. For each query,
    `features` is [node, feature], `labels` has a grade for each node (NaN if unjudged), and
    `seeds` a truth value for each node.
    """
    from scipy.sparse import coo_array

    if strays := set(labels or ()) - dict(_by_query(matrices)).keys():
        raise InputError(f"There are labels but no matrix for the query {strays.pop()!r}.")
    parts: dict[str, list[pa.Table]] = {"nodes": [], "edges": [], "labels": []}
    for query, matrix in _by_query(matrices):
        entries, size = coo_array(matrix, copy=True), matrix.shape[0]
        if entries.shape != (size, size):
            raise InputError(f"The matrix of query {query!r} is not square: {entries.shape}.")
        entries.sum_duplicates()
        entries.eliminate_zeros()
        ids, nodes = np.arange(size).astype(str), {}
        if seeds is not None:
            nodes["seed"] = _by_node("seeds", seeds, query, size, 1)
        if features is not None:
            nodes |= _named(_by_node("features", features, query, size, 2).T, feature_names)
        parts["nodes"].append(_query_table(query, node=ids, **nodes))
        ends = {"source": ids[entries.row], "target": ids[entries.col]}
        parts["edges"].append(_query_table(query, **ends, weight=entries.data.astype(float)))
        if labels is not None and query in labels:
            grades = _by_node("labels", labels, query, size, 1)
            judged = ~np.isnan(grades)
            parts["labels"].append(_query_table(query, node=ids[judged], label=grades[judged]))
    if len({table.schema for table in parts["nodes"]}) > 1:
        raise InputError("Every query needs the same number of features.")
    return {name: pa.concat_tables(tables) for name, tables in parts.items() if tables}


def _by_node(name: str, given: Mapping[Any, ArrayLike], query: Any, size: int, axes: int) -> Any:
    values = np.asarray(given.get(query, ()), np.float64)
    if values.ndim != axes or len(values) != size:
        raise InputError(f"{name} of query {query!r} has shape {values.shape}, for {size} nodes.")
    return values


def _named(columns: Sequence[Any], names: Iterable[str] | None) -> dict[str, Any]:
    names = [f"f{i}" for i in range(len(columns))] if names is None else list(names)
    reserved = {name for role in ("query", "node", "seed", "label") for name in ROLES[role]}
    if len({name.casefold() for name in names} - reserved) != len(columns):
        wanted = f"{len(columns)} distinct feature names"
        raise InputError(f"Give {wanted}, other than those of an id, a seed or a label.")
    return dict(zip(names, columns, strict=True))


def _query_table(query: Any, /, **columns: Any) -> pa.Table:
    count = len(next(iter(columns.values())))
    return pa.table({"query": pa.repeat(str(query), count), **columns})


@python_api()
def from_interactions(
    frame: Any,
    *,
    items: Any = None,
    users: Any = None,
    where: Sequence[str] = (),
    dislike: Sequence[str] = (),
    hide: float = 0.2,
    hide_by: HideBy | None = None,
    draws: int | None = None,
    seed: int = 0,
    columns: Mapping[str, str] | None = None,
    formats: Mapping[str, str] | None = None,
    exclude: Sequence[str] = (),
    categorical: Sequence[str] = (),
    decimal: Literal[".", ","] | None = None,
    time_unit: TimeUnit | None = None,
    date_order: DateOrder | None = None,
    timezone: str | None = None,
    threads: int | None = None,
) -> dict[str, Tables]:
    """The networks `train` and `all`, for recommending items, from rows of `user` and `item`.

    `frame` is a pandas or Polars frame, an Arrow table, a path or a sparse matrix of users by
    items, and may also have `time` and features. `train` lacks the share `hide` of the pairs, and
    has them as its labels. The other parameters are the flags of `sprank build`.
    """
    return _networks("interactions", **locals())


@python_api()
def from_links(
    frame: Any,
    *,
    undirected: bool = False,
    where: Sequence[str] = (),
    hide: float = 0.2,
    hide_by: HideBy | None = None,
    draws: int | None = None,
    seed: int = 0,
    columns: Mapping[str, str] | None = None,
    formats: Mapping[str, str] | None = None,
    exclude: Sequence[str] = (),
    categorical: Sequence[str] = (),
    decimal: Literal[".", ","] | None = None,
    time_unit: TimeUnit | None = None,
    date_order: DateOrder | None = None,
    timezone: str | None = None,
    threads: int | None = None,
) -> dict[str, Tables]:
    """As `from_interactions`, for predicting links, from rows of `source` and `target`.

    With `undirected`, a link counts for both its ends.
    """
    return _networks("links", **locals())


@python_api()
def from_triples(
    frame: Any,
    *,
    ask: Any = None,
    known: Any = None,
    hide: float = 0.2,
    draws: int | None = None,
    seed: int = 0,
    columns: Mapping[str, str] | None = None,
    formats: Mapping[str, str] | None = None,
    threads: int | None = None,
) -> dict[str, Tables]:
    """As `from_interactions`, for a knowledge graph, from `source`, `relation` and `target`.

    `all` asks for the facts of `ask` from both ends. Their other answers, in `frame`, `ask` or
    `known`, are no candidates. `ask` and `known` are tables like `frame`.
    """
    known = [] if known is None else [rows_origin("known facts", known)]
    ask = None if ask is None else rows_origin("asked facts", ask)
    return _networks("triples", **locals())


def _networks(shape: str, frame: Any, threads: int | None, **given: Any) -> dict[str, Tables]:
    given = python_arguments(given)
    options, origin = BuildOptions.of(shape, given), rows_origin(shape, frame)
    with warning_of_unused(given | {"seed": options.seed or None}), using(threads):
        return SHAPES[shape].builder().make_tables([origin], options)
