"""What all shapes of log do to their rows: settle whose they are, and count what is dropped."""

import logging

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.shapes.ids import Ids
from sprank.wording import counted

log = logging.getLogger("sprank")


def session_columns(rows: pa.Table) -> list[str]:
    """The columns that identify a session. Each user's may be numbered from 1."""
    return [name for name in ("user", "session") if name in rows.column_names]


def with_logins(rows: pa.Table) -> pa.Table:
    """Give a row without a user to its session's user, so that logging in or out cuts nothing."""
    if session_columns(rows) != ["user", "session"] or not rows["user"].null_count:
        return rows
    known = rows.select(["session", "user"]).drop_null()
    users = known.group_by("session").aggregate([("user", "min"), ("user", "max")])
    owners = pc.if_else(pc.equal(users["user_min"], users["user_max"]), users["user_min"], None)
    session = pc.index_in(rows["session"], users["session"])
    user = pc.coalesce(rows["user"], owners.take(session))
    if given := rows["user"].null_count - user.null_count:
        log.info(f"Gave {counted(given, 'row')} without a user to the one user of their session.")
    if unclear := pc.sum(pc.and_(user.is_null(), session.is_valid())).as_py():
        log.warning(
            f"Several users have the session id of {counted(unclear, 'row')} without a user, so "
            "those rows are given to none of them."
        )
    return rows.set_column(rows.column_names.index("user"), "user", user)


def having(rows: pa.Table, *names: str) -> pa.Table:
    for name in names:
        if rows[name].null_count:
            say_dropped(rows[name].is_null().to_numpy(), f"without a {name}")
            rows = rows.filter(rows[name].is_valid())
    return rows


def say_dropped(rows: np.ndarray, why: str) -> None:
    if count := int(np.count_nonzero(rows)):
        log.info(f"Dropped {counted(count, 'row')} {why}.")


def ids_of(rows: pa.Table, *roles: str) -> dict[str, Ids]:
    ids = {role: Ids.of(rows[role]) for role in dict.fromkeys(roles)}
    for role, column in ids.items():
        column.warn_of_doubts(role)
    return ids
