"""From the rows of a search log with impressions, in any order, to showings."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sprank.arrays import Flags, Floats, Ints, streak_starts
from sprank.errors import InputError
from sprank.shapes.ids import Ids, groups
from sprank.shapes.rows import having, ids_of, session_columns
from sprank.wording import counted

NO_TIME = np.iinfo(np.int64).max

log = logging.getLogger("sprank")


@dataclass(frozen=True)
class Showings:
    """One entry for each page and position of a search, which is a query in a session.

    They are sorted by session, node and position.
    """

    nodes: pa.Table
    """Each query and page of the whole log, sorted."""
    query_of_node: Ints
    node: Ints
    session: Ints
    position: Floats
    """From 1."""
    clicked: Flags
    time: Ints
    """Of the first click, or without one of the first row. NO_TIME if it is unknown."""

    @classmethod
    def of(cls, rows: pa.Table) -> "Showings":
        rows = having(_with_places(having(rows, "query", "session", "node")), "position")
        if not len(rows):
            raise InputError("The log has no row with a query, a session, a node and a position.")
        ids = ids_of(rows, *session_columns(rows), "query", "node")
        node = groups([ids["query"], ids["node"]])
        example = np.unique(node, return_index=True)[1]
        nodes = {key: ids[key].names.take(ids[key].codes[example]) for key in ("query", "node")}
        session = groups(ids[role] for role in session_columns(rows))
        position = _positions(rows, groups(ids[role] for role in ids if role != "node"))
        clicked, time = _clicks(rows), _times(rows)
        order = np.lexsort((time, ~clicked, position, node, session))
        kept = order[streak_starts(session[order], node[order], position[order])[:-1]]
        if repeats := len(rows) - len(kept):
            log.info(
                f"Merged {counted(repeats, 'row')} into another with the same query, session, "
                "node and position. The page counts as clicked if either row says so."
            )
        queries = ids["query"].codes[example].astype(np.int64)
        return cls(pa.table(nodes), queries, node, session, position, clicked, time)[kept]

    def __getitem__(self, kept: Flags | Ints) -> "Showings":
        arrays: tuple[Any, ...] = self.node, self.session, self.position, self.clicked, self.time
        return Showings(self.nodes, self.query_of_node, *(array[kept] for array in arrays))

    @property
    def query(self) -> Ints:
        return self.query_of_node[self.node]

    @property
    def searches(self) -> Ints:
        """Where each search begins, and where the last one ends."""
        return streak_starts(self.session, self.query)

    def by_node(self, terms: np.ndarray | None = None) -> np.ndarray:
        """The sum of the terms, or the number of showings, for each row of `nodes`."""
        return np.bincount(self.node, terms, len(self.nodes))


def _with_places(rows: pa.Table) -> pa.Table:
    """A click that is logged on its own may lack its position, which its showing has."""
    if not rows["position"].null_count:
        return rows
    page = groups(Ids.of(rows[role]) for role in (*session_columns(rows), "query", "node"))
    positions, best = rows["position"].to_numpy(), np.full(len(rows), np.nan)
    np.fmin.at(best, page, positions)
    filled = pa.array(np.where(np.isnan(positions), best[page], positions), from_pandas=True)
    if given := rows["position"].null_count - filled.null_count:
        log.info(f"Gave {counted(given, 'row')} without a position that of its page in its search.")
    return rows.set_column(rows.column_names.index("position"), "position", filled)


def _positions(rows: pa.Table, search: Ints) -> Floats:
    """They count from 0 if at least as many searches begin there as at 1."""
    positions: Floats = rows["position"].to_numpy()
    if positions.min() > 0:
        return positions
    tops = np.full(search.max() + 1, np.inf)
    np.minimum.at(tops, search, positions)
    at_0, at_1 = (int((tops == top).sum()) for top in (0, 1))
    if at_0 < at_1:
        log.warning(
            f"Position 0, in {counted(int((positions == 0).sum()), 'row')} of {len(rows):,}, is "
            "taken for 1, since most searches count from 1. If it stands for none, leave it empty."
        )
        return np.maximum(positions, 1)
    log.log(
        logging.WARNING if at_1 else logging.INFO,
        f"Position 0 is in {at_0:,} of {counted(len(tops), 'search')}, so all positions are taken "
        "to count from 0.",
    )
    return positions + 1


def _clicks(rows: pa.Table) -> Flags:
    if empty := rows["clicked"].null_count:
        log.info(f"Took {counted(empty, 'empty cell')} of the clicked column for no click.")
    counts = rows["clicked"].fill_null(0).to_numpy()
    if several := int((counts > 1).sum()):
        log.info(f"Took {counted(several, 'value')} above 1 in the clicked column for one click.")
    return np.asarray(counts > 0)


def _times(rows: pa.Table) -> Ints:
    if "time" not in rows.column_names:
        return np.full(len(rows), NO_TIME)
    return np.asarray(rows["time"].fill_null(NO_TIME).to_numpy())
