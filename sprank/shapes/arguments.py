"""What a Python caller gives for interactions or links, as the flags of `build` have it."""

from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

from sprank.errors import InputError
from sprank.tables.source import Origin, as_origin
from sprank.wording import quote

_LISTS = dict.fromkeys(("exclude", "categorical"), "names of columns")
_LISTS |= dict.fromkeys(("where", "dislike"), "conditions")


def python_arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    lists = {name: _listed(name, given[name]) for name in _LISTS if name in given}
    tables = (name for name in ("items", "users") if given.get(name) is not None)
    return {
        **given,
        **lists,
        **{name: as_origin(name, _with_index(given[name])) for name in tables},
    }


def _with_index(table: Any) -> Any:
    """Arrow would drop a pandas index of consecutive ids."""
    name = getattr(getattr(table, "index", None), "name", None)
    return table if name is None or name in table else table.reset_index()


def rows_origin(shape: str, rows: Any) -> Origin:
    if shape == "interactions" and hasattr(rows, "tocoo"):
        return _entries(rows)
    try:
        return as_origin(shape, rows)
    except InputError as error:
        has_hint = shape in ("interactions", "links") or isinstance(rows, list)
        hint = _conversion_hint(shape, rows) if has_hint else None
        raise InputError(hint or str(error)) from None


def _entries(matrix: Any) -> pa.Table:
    """Users are its rows. An entry below 0 is no interaction, as a label of 0 is none."""
    if len(matrix.shape) != 2:
        raise InputError(f"The matrix must be users by items, but has the shape {matrix.shape}.")
    entries = matrix.tocoo(copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    weights = entries.data.astype(float)
    table = {"user": entries.row, "item": entries.col, "weight": weights}
    return pa.table(table | ({"label": weights > 0} if (weights < 0).any() else {}))


def _listed(option: str, names: Any) -> list[str]:
    if names is None:
        return []
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise InputError(f"`{option}` takes {_LISTS[option]}, not {quote(names)}.")
    return listed


def _conversion_hint(shape: str, given: Any) -> str | None:
    """For the forms in which other libraries hold a graph."""
    first, second = ("'source'", "'target'") if shape == "links" else ("'user'", "'item'")
    if hasattr(given, "adj"):
        rows = f"networkx.to_pandas_edgelist(graph, {first}, {second})"
        if shape == "links" and not given.is_directed():
            rows += ", with undirected=True"
    elif hasattr(given, "tocoo"):
        rows = f"{{{first}: m.row, {second}: m.col, 'weight': m.data}}, where m = matrix.tocoo()"
    elif isinstance(given, list) and given and isinstance(given[0], Mapping):
        rows = "pandas.DataFrame(rows)"
    elif isinstance(given, list) and shape not in ("links", "interactions"):
        rows = "pandas.DataFrame(rows, columns=['source', 'relation', 'target'])"
    elif hasattr(given, "collect"):
        rows = "frame.collect()"
    elif isinstance(given, Mapping) or hasattr(given, "columns"):
        return None
    else:
        rows = f"{{{first}: index[0], {second}: index[1]}}, where index has a column for each pair"
    kind = type(given).__name__
    return f"This {kind} is no table. Give the {shape} as a table, such as {rows}."
