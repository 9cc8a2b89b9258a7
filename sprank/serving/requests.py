"""Check what a request brings, and turn it into a kernel's arrays, without Arrow."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from functools import lru_cache
from itertools import repeat
from numbers import Integral
from typing import Any, NamedTuple, Self
from uuid import UUID

import numpy as np
import pyarrow as pa

from sprank.arrays import Flags, Floats, Ints
from sprank.datasets.categories import without_indicator
from sprank.datasets.inputs import transformed
from sprank.errors import InputError
from sprank.kernels import transforms
from sprank.kernels.layout import read_only
from sprank.kernels.network.layout import Inputs
from sprank.model import Model, Transform
from sprank.model.blocks import Side
from sprank.tables.lenient.names import ROLES, TableSpec
from sprank.tables.lenient.numbers import as_flags
from sprank.tables.source import Source
from sprank.tables.strict.categories import canonical_value
from sprank.wording import quote

log = logging.getLogger("sprank")

_NUMBERS = bool, int, float, np.bool_
_SEED_ROLES = {role: ROLES[role] for role in ("query", "node", "candidate", "seed")}


def _header_of(table: Any) -> list[Any] | None:
    """The column names of a mapping or of any library's frame. None for anything else."""
    if isinstance(table, Mapping):
        return list(table)
    if hasattr(type(table), "collect") or hasattr(type(table), "compute"):
        raise InputError(f"A {type(table).__name__} is lazy. Collect its rows, and give those.")
    names = getattr(table, "column_names", getattr(table, "columns", None))
    return None if names is None else list(names)


def columns_of(table: Any, what: str) -> dict[str, Any]:
    """By name without case."""
    if (header := _header_of(table)) is None:
        raise InputError(f"{what} must be columns by name, not a {type(table).__name__}.")
    columns = {str(name).strip().casefold(): table[name] for name in header}
    if len(columns) < len(header):
        raise InputError(f"{what} has columns of the same name: {header}.")
    return columns


def ids_of(ids: Any, what: str) -> list[str]:
    """As text, which is how tables are read."""
    if type(ids) not in (list, tuple):
        flat = isinstance(ids, Iterable) and getattr(ids, "ndim", 1) == 1
        if not flat or isinstance(ids, (str, bytes)) or _header_of(ids) is not None:
            raise InputError(f"{what} must be a list of ids, not a {type(ids).__name__}.")
    return [id if type(id) is str and id else _id(id, what) for id in _listed(ids)]


def count_of(number: Any, name: str) -> int:
    if not isinstance(number, (int, Integral)) or isinstance(number, bool) or number < 1:
        raise InputError(f"{name} must be a whole number from 1, not {number!r}.")
    return int(number)


def allowed_ids(allow: Any) -> list[str] | None:
    """A mapping gives its keys, unless it is a table."""
    if isinstance(allow, Mapping) and "node" not in allow:
        allow = allow.keys()
    return None if allow is None else ids_of(allow, "allow")


def _listed(cells: Any) -> Iterable[Any]:
    convert = getattr(cells, "to_pylist", None) or getattr(cells, "tolist", None)
    return convert() if convert else cells


def _is_column(cells: Any) -> bool:
    return np.iterable(cells) and not isinstance(cells, str | bytes)


def _id(id: Any, what: str) -> str:
    if isinstance(id, str | UUID) and id:
        return str(id)
    if isinstance(id, str):
        raise InputError(f"{what} has an empty text, which cannot be an id.")
    whole = isinstance(id, float) and id.is_integer() and abs(id) < 2**53
    if whole or (isinstance(id, Integral) and not isinstance(id, bool)):
        return _text(int(id), what)
    raise InputError(
        f"{what} has the {type(id).__name__} {quote(_text(id, what))}, which cannot be an id. "
        "Give text or an integer."
    )


def _text(cell: Any, what: str) -> str:
    try:
        return str(cell)
    except ValueError:  # Python's limit on digits
        raise InputError(f"{what} has an integer with too many digits. Give it as text.") from None


def _vector(cells: Any, count: int | None, what: str, dtype: Any = None) -> Any:
    try:
        if dtype is float and getattr(getattr(cells, "dtype", None), "kind", "f") in "cmM":
            raise TypeError(f"its type is {cells.dtype}.")
        array = np.asarray(cells, dtype)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} cannot be read as numbers: {error}") from None
    if array.ndim != 1 or count not in (None, len(array)):
        wanted = "one dimension" if count is None else f"one value for each of {count:,} rows"
        raise InputError(f"{what} must have {wanted}, and has the shape {array.shape}.")
    return array


def flags_of(cells: Any, count: int | None, what: str) -> Flags:
    flags = _vector(cells, count, what)
    if flags.dtype.kind in "OU" and all(isinstance(flag, str) for flag in flags):
        texts = [flag.encode(errors="replace") for flag in flags]
        flags = np.array(as_flags(pa.chunked_array([texts], pa.string())).to_pylist())
    if flags.dtype != bool and not all(type(f) in _NUMBERS and f in (0, 1) for f in flags.tolist()):
        raise InputError(f"{what} must be true or false in every row.")
    return flags.astype(bool)


def ends_of(edges: Any, nodes: int) -> tuple[Ints, Ints]:
    """Copies, so that what was checked here is what the kernels get."""
    sources, targets = _pair(edges)
    return _row_numbers(sources, nodes), _row_numbers(targets, nodes)


def both_ways(edges: Any, features: Any) -> tuple[tuple[Any, Any], dict[str, Any]]:
    """With each edge's reverse, which has the same features. A loop stays one edge."""
    sources, targets = _pair(edges)
    columns = {} if features is None else columns_of(features, "edge_features")
    back, count = np.flatnonzero(sources != targets), len(sources)
    rows = np.concatenate([np.arange(count), back])
    ends = np.concatenate([sources, targets[back]]), np.concatenate([targets, sources[back]])
    return ends, {
        name: _vector(cells, count, f"edge_features: column {name!r}")[rows]
        for name, cells in columns.items()
    }


def _pair(edges: Any) -> tuple[Any, Any]:
    try:
        sources, targets = edges
    except (TypeError, ValueError):
        raise InputError("edges must be a pair: (sources, targets).") from None
    sources = _vector(sources, None, "The edges' sources")
    return sources, _vector(targets, len(sources), "The edges' targets")


def _row_numbers(given: Any, nodes: int) -> Ints:
    if len(given) and given.dtype.kind not in "iu":
        raise InputError(f"The ends of edges must be row numbers, not {given.dtype}.")
    rows = given.astype(np.int64)
    if rows.view(np.uint64).max(initial=0) >= nodes:  # a negative one is huge as unsigned
        bad = given[(rows < 0) | (rows >= nodes)][0]
        raise InputError(f"An edge ends at row {bad}, but the rows are 0 to {nodes - 1}.")
    return rows


class SeedRows(NamedTuple):
    """One query's rows of a seeds table."""

    ids: list[str]
    candidate: Flags
    columns: dict[str, Any]

    @classmethod
    def of(cls, seeds: Any, chosen: Mapping[str, str]) -> Self:
        """From columns by name, or from a list of ids. `chosen` names the roles' columns."""
        columns = {"node": seeds} if _header_of(seeds) is None else columns_of(seeds, "seeds")
        query, node, candidate, seed = _roles_in(tuple(columns), tuple(chosen.items()))
        queries = _listed(columns[query]) if query and _is_column(columns[query]) else ()
        if len(set(map(_text, queries, repeat("seeds")))) > 1:
            raise InputError("seeds has the rows of several queries. Give one query's.")
        ids = ids_of(columns[node], "seeds")
        if candidate:
            is_candidate = flags_of(columns[candidate], len(ids), "seeds: column 'candidate'")
        else:
            is_candidate = np.ones(len(ids), bool)
        rows = cls(ids, is_candidate, columns)
        if seed and (chosen.keys() & {"seed", "seeds.seed"} or not _is_a_measure(columns[seed])):
            return rows._only(flags_of(columns[seed], len(ids), "seeds: column 'seed'"))
        return rows

    def _only(self, is_seed: Flags) -> Self:
        if is_seed.all():
            return self
        if not self.candidate[~is_seed].all():
            raise InputError("seeds bars nodes that are no seeds. Give those to exclude instead.")
        log.info(f"seeds: rows that say they are no seeds are left out: {(~is_seed).sum():,}")
        kept, columns = np.flatnonzero(is_seed), dict(self.columns)
        for name, cells in self.columns.items():
            if _is_column(cells):
                if len(cells := list(_listed(cells))) != len(self.ids):
                    raise InputError(f"seeds: column {name!r} must have one value for each row.")
                columns[name] = [cells[row] for row in kept]
        return type(self)([self.ids[row] for row in kept], self.candidate[kept], columns)


def _is_a_measure(cells: Any) -> bool:
    """Whether a column holds other numbers than 0 and 1, and so is only a feature."""
    values = _listed(cells) if _is_column(cells) else ()
    return any(type(value) in _NUMBERS and value not in (0, 1) for value in values)


@lru_cache(maxsize=64)
def _roles_in(header: tuple[str, ...], chosen: tuple[tuple[str, str], ...]) -> tuple[str, ...]:
    """The column of each of a seeds table's roles, or ''."""
    spec = TableSpec.of(_SEED_ROLES, Source(columns=dict(chosen)), "seeds")
    query, node, candidate, seed = (spec.candidates(role, header) for role in _SEED_ROLES)
    if len(node) != 1 or len(candidate) > 1:
        raise InputError(
            f"seeds needs one column 'node', and at most one 'candidate', but has {list(header)}."
        )
    return tuple(names[0] if names else "" for names in (query, node, candidate, seed))


class InputReader:
    """From one query's columns to those of a model's inputs that come from some features."""

    def __init__(self, model: Model, side: Side, features: Set[str], what: str) -> None:
        every, indicators = model.inputs(side), model.indicators(side)
        names = [name for name in every if model.feature_of(side, name) in features]
        self.rows = np.flatnonzero([model.feature_of(side, name) in features for name in every])
        """Their places among all of the model's inputs."""
        self._what, self._features = what, sorted(features, key=str.casefold)
        self._encodings = [indicators.get(feature, (feature, "")) for feature in self._features]
        self._categories = model.categories.get(side, {})
        self._fill = np.array([model.fill.get(side, {}).get(f, np.nan) for f in self._features])
        self._offsets = np.array([model.scale_of(side, n).offset for n in names], np.float64)
        places = {feature: place for place, feature in enumerate(self._features)}
        sources = [places[model.feature_of(side, name)] for name in names]
        self._sources = np.array(sources, np.int64)
        alike: dict[tuple[str, float], tuple[Transform, list[int]]] = {}
        for row, name in enumerate(names):
            if rule := model.transforms.get(side, {}).get(name):
                alike.setdefault((rule.kind, rule.unit), (rule, []))[1].append(row)
        self._transforms = [(rule, np.array(rows)) for rule, rows in alike.values()]
        self._kinds = np.zeros(len(names), np.int64)
        for rule, rows in self._transforms:
            self._kinds[rows] = transforms.KINDS.get(rule.kind, 0)
        rows_of: dict[str, dict[str, int]] = {}
        for row, (column, value) in enumerate(self._encodings):
            rows_of.setdefault(column, {})[value] = row
        self._cells = [(c, c.casefold(), f"{what}: column {c!r}", v) for c, v in rows_of.items()]
        """Each column's features by value. That of a number has ''."""

    def read(self, columns: Mapping[str, Any], count: int, order: Ints | None = None) -> Inputs:
        """The rows in `order`, or all `count`. Transforms see only those rows."""
        values = self._values(columns, count)
        values = (values if order is None else values.take(order, 1)).take(self._sources, 0)
        rules, size = self._transforms if values.size else [], values.shape[1]
        if rules and size <= transforms.MOST_ROWS:
            transforms.transform(values, self._kinds, transforms.LOG_RANKS, np.empty(size))
            rules = [own for own in rules if own[0].kind not in transforms.KINDS]
        for rule, rows in rules:  # each input as one group
            starts = np.arange(len(rows) + 1) * size
            values[rows] = transformed(values[rows].ravel(), starts, rule).reshape(len(rows), -1)
        return Inputs(read_only(values), self._offsets)

    def _values(self, columns: Mapping[str, Any], count: int) -> Floats:
        values = np.zeros((len(self._features), count))
        for column, folded, what, rows in self._cells if count else ():
            if (cells := columns.get(folded)) is None:
                lacking = sorted({c for c, _ in self._encodings if c.casefold() not in columns})
                raise InputError(f"{self._what} lacks columns that the model uses: {lacking}.")
            if "" in rows:
                values[rows[""]] = _vector(cells, count, what, float)
                if len(rows) == 1:
                    continue
            found = _categories(cells, count, what)
            counts = Counter(value for _, value in found)
            for notice in without_indicator(self._what, column, counts, self._categories[column]):
                log.info(notice)
            for row, value in found:
                if value and value in rows:
                    values[rows[value], row] = 1
        if np.count_nonzero(known := np.isfinite(values)) < values.size:
            values = np.where(known, values, self._fill[:, None])
            for feature, row in np.argwhere(np.isnan(values))[:1]:
                raise InputError(
                    f"{self._what}: column {self._features[feature]!r} has a missing or infinite "
                    f"value in row {row}, and the model has no fill for it."
                )
        return values


def _categories(cells: Any, count: int, what: str) -> list[tuple[int, str]]:
    """Each row with each of its values, spelled as a table's are, and with '' for an empty cell."""
    if not hasattr(cells, "dtype") and _is_column(cells):  # lists of one length stay cells
        cells = np.fromiter(_listed(cells), object)
    cells = _vector(cells, count, what)
    lists = (_listed(cell) if _is_column(cell) else [cell] for cell in cells)
    pairs = [(row, value) for row, own in enumerate(lists) for value in own]
    texts = [
        ""
        if cell is None or (isinstance(cell, float | np.floating) and cell != cell)
        else _text(cell, what)
        for _, cell in pairs
    ]
    spellings = {text: canonical_value(text, None) for text in set(texts)}
    return [(row, spellings[text]) for (row, _), text in zip(pairs, texts, strict=True)]
