"""What the preset tries, by the kind and the size of the data."""

from typing import Any, Self

from pydantic import model_validator

from sprank.storage.records import Record
from sprank.training.settings import Settings

Change = dict[str, Any]
"""Settings by name. Here `l2` multiplies the preset's first penalty."""


class TuningPlan(Record):
    network: bool | None = None
    """The kind of data that it is for; None for both."""
    kinds: bool = False
    """Whether it is only for queries with kinds."""
    most_queries: int | None = None
    most_work: float | None = None
    """The nodes and edges, summed over the training queries."""
    first: Change
    changes: tuple[Change, ...] = ()
    """Each is made to the best setting so far."""
    adam_steps: int | None = None
    """In place of the preset's."""
    parts: int = 3
    folds: int = 3
    """The queries are cut into `parts`, of which so many validate, in turn."""
    least_queries: int = 2
    refits: bool = True
    """False where a fit sees only samples anyway, so that the fold's model is as good."""
    few_labels: bool = False
    """Then a metric is too noisy to choose by. The candidates begin at the simple model's walk,
    take a fixed number of steps, and are judged by their validation loss."""

    @model_validator(mode="after")
    def _can_be_followed(self) -> Self:
        for change in (self.first, *self.changes):
            Settings().changed(change)
        return self

    def fits(self, network: bool, queries: int, work: float, kinds: bool = False) -> bool:
        small = queries <= (self.most_queries or queries) and work <= (self.most_work or work)
        return small and self.network in (None, network) and (kinds or not self.kinds)

    @property
    def names(self) -> list[str]:
        return [name for change in (self.first, *self.changes) for name in change]


_PLAIN = {"link": "exp", "stay": True, "learn_power": True, "learn_restart_prob": True}
_PLAIN |= {"method": "lbfgs", "loss": "listwise"}
_RICH = _PLAIN | {"pass_": True, "restart_prob": 0.4, "transforms": ["query", "rank"]}
_TOP = {"method": "adam", "loss": "top", "l2": 0.05, "batch": 48}
_STRONGER, _WEAKER = {"l2": 5}, {"l2": 0.2}


def _for_few_labels(network: bool, most_queries: int, most_work: float, folds: int) -> TuningPlan:
    """From the plain features to their transforms too, under ever weaker penalties."""
    richer = [{"transforms": ["query", "rank"], "l2": l2} for l2 in (10, 2.5, 0.6)]
    return TuningPlan(
        network=network,
        most_queries=most_queries,
        most_work=most_work,
        first=_RICH | {"transforms": [], "l2": 2.5, "hops": 2 if network else 8},
        changes=(*richer, {"hops": 4 if network else 16}),
        parts=folds,
        folds=folds,
        few_labels=True,
    )


def _for_kinds(most_work: float | None, hops: int, steps: int) -> TuningPlan:
    """One fit, since each kind weighs the network anew. A vast one has more weights to settle."""
    walk = {"hops": hops, "floor": True, "learn_power": False, "transforms": []}
    return TuningPlan(
        network=True,
        kinds=True,
        most_work=most_work,
        first=_RICH | walk | {"method": "adam", "batch": 256, "step_size": 0.2, "l2": 0.05},
        adam_steps=steps,
        parts=20,
        folds=1,
        refits=False,
    )


TUNING_PLANS = (
    _for_few_labels(False, 40, 4e7, folds=5),
    _for_few_labels(False, 1000, 4e7, folds=3),
    _for_few_labels(True, 40, 4e8, folds=5),
    _for_few_labels(True, 300, 4e8, folds=3),
    _for_kinds(1e9, hops=6, steps=300),
    _for_kinds(1.5e10, hops=4, steps=200),
    _for_kinds(None, hops=4, steps=300),
    TuningPlan(most_queries=11, first=_PLAIN, parts=11, folds=11),
    TuningPlan(
        network=False,
        most_work=2e6,
        first=_RICH | {"hops": 8},
        changes=(
            *({"hops": 4}, {"hops": 16, "restart_prob": 0.15}, _STRONGER, _WEAKER),
            *({"transforms": ["log", "rank"]}, {"transforms": []}, {"loss": "pairwise"}, _TOP),
        ),
    ),
    TuningPlan(
        network=False,
        most_work=4e7,
        first=_RICH | {"hops": 8},
        changes=({"hops": 4}, {"transforms": []}, _STRONGER, _TOP),
        folds=1,
    ),
    TuningPlan(
        network=False,
        first=_RICH | {"hops": 8, "method": "adam", "batch": 256},
        changes=({"hops": 4}, _TOP | {"batch": 256}),
        folds=1,
    ),
    TuningPlan(
        most_work=1.5e6,
        first=_RICH | {"hops": 4},
        changes=({"transforms": []}, {"hops": 2}, {"hops": 8}, _STRONGER, _WEAKER, _TOP),
    ),
    TuningPlan(
        most_work=3e7,
        first=_RICH | {"hops": 4},
        changes=({"transforms": []}, {"hops": 2}, _WEAKER, _TOP),
        folds=1,
    ),
    _for_few_labels(True, 1000, 1e8, folds=3),
    TuningPlan(
        most_work=4e9,
        first=_RICH | _TOP | {"hops": 4, "transforms": []},
        changes=({"loss": "listwise"}, {"hops": 2}),
        folds=1,
        refits=False,
    ),
    TuningPlan(
        first=_RICH | _TOP | {"hops": 2, "transforms": [], "batch": 64},
        changes=({"hops": 4, "batch": 32},),
        folds=1,
        refits=False,
    ),
)
