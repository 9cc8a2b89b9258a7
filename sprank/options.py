"""Every option of training, declared once.

The flags, the estimator's parameters and the stored settings all follow from these classes. Nothing
heavy is imported here, since the command line's help reads them.
"""
# ruff: noqa: RUF009

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, Literal, NamedTuple, TypeVar

from sprank.losses import LossName

T = TypeVar("T")

LinkName = Literal["linear", "exp"]
TransformKind = Literal["log", "query", "rank"]
Solver = Literal["auto", "series"]
Unjudged = Literal["skip", "zero"]

MOST_HOPS = 100
_POSITIVE = {"gt": 1e-30, "lt": 1e30}
NON_NEGATIVE: dict[str, Any] = {"ge": 0, "lt": 1e30}


class Option(NamedTuple):
    type: Any
    default: Any
    help: str
    metavar: str | None = None
    """What stands for its value in the command line's help."""
    limits: Mapping[str, Any] = {}
    """pydantic's `ge`, `gt`, `le` and `lt`."""
    with_preset: bool = False
    """Whether it may be given together with a preset."""
    format: int = 1
    """The first format of settings.json that can hold it."""
    before: Any = MISSING
    """The value that gives the steps of runs stored before it existed, if the default does not."""


def declare(default: T, *args: Any, **keywords: Any) -> T:
    """A dataclass field, with the arguments of an `Option` from `help` on."""
    return field(default=default, metadata={"option": Option(None, default, *args, **keywords)})


@dataclass(kw_only=True, init=False, repr=False, eq=False)
class OptimizerOptions:
    method: Literal["gf2", "gf1", "fast", "lbfgs", "adam"] = declare(
        "gf2", "The paper's Algorithm 2, 1 or 3, L-BFGS or Adam."
    )
    steps: int | None = declare(
        None,
        "Cut the schedule short at this step. For gf1 it is M.",
        "N",
        {"ge": 0},
        with_preset=True,
    )
    seed: int = declare(0, "Seeds the random directions.", "S", {"ge": 0}, with_preset=True)
    lipschitz: float | None = declare(
        None, "The gradient's Lipschitz constant, L. Default: found.", "L", _POSITIVE
    )
    radius: float | None = declare(
        None, "Weights stay within 2R of their start. Default: found.", "R", _POSITIVE
    )
    accuracy: float | None = declare(
        None, "The accuracy wanted in the loss, EPS. Default: found.", "EPS", _POSITIVE
    )
    smoothing: float | None = declare(
        None, "How far a probe goes, MU. Default: from L and EPS.", "MU", _POSITIVE
    )
    step_size: float | None = declare(
        None,
        "The step size, H. Default: 1 / (8 m L); for gf1, 10; for adam, 0.05 at first.",
        "H",
        _POSITIVE,
    )
    strong_convexity: float = declare(
        0.0, "The loss's strong convexity, if known.", "TAU", NON_NEGATIVE
    )
    regularize: bool = declare(False, "Make the loss strongly convex, with TAU = EPS / (2 R^2).")
    failure_prob: float | None = declare(
        None,
        "Take enough steps to miss EPS with at most this probability.",
        "SIGMA",
        {"gt": 0, "lt": 1},
    )
    restarts: Literal["auto", "none", "lipschitz", "radius", "both"] = declare(
        "auto", "What to double until the loss settles. `auto` is whichever was not given."
    )
    starts: int = declare(
        1, "Search from K starts, and keep the best.", "K", {"ge": 1, "le": 10_000}
    )
    directions: int = declare(1, "Average K random directions a step.", "K", {"ge": 1, "le": 1024})
    l2: float = declare(0.0, "Adds l2 / 2 |x - start|^2 to the loss.", "LAMBDA", NON_NEGATIVE)


@dataclass(kw_only=True, init=False, repr=False, eq=False)
class ModelOptions:
    preset: Literal["quality"] | None = declare(
        None, "Choose a richer model on validation queries.", with_preset=True
    )
    link: LinkName = declare("linear", "From features to weights. The paper's is linear.")
    stay: bool = declare(False, "Learn how long the walk stays on a node.")
    pass_: bool = declare(False, "Learn each node's chance of a restart.", format=2)
    hops: int | None = declare(
        None,
        "End the walk after K steps, and learn each length's weight.",
        "K",
        {"ge": 0, "le": MOST_HOPS},
        format=2,
    )
    restart_prob: float = declare(
        0.15,
        "The chance of a restart: 1 - other libraries' damping.",
        "A",
        {"ge": 0.0001, "lt": 1},
        with_preset=True,
    )
    learn_restart_prob: bool = declare(False, "Learn the chance of a restart.")
    learn_power: bool = declare(False, "Learn a power of the walk's probability.")
    floor: bool = declare(
        False, "Learn a score for what the walk does not reach.", format=3, with_preset=True
    )
    scale: Literal["auto", "none"] = declare("auto", "Whether to scale the features.")
    transforms: Sequence[TransformKind] = declare((), "Add features' transforms: log, query, rank.")
    init: Any = declare(None, "Start from an earlier model.", "MODEL", with_preset=True)
    solver: Solver = declare("auto", "`series` is the paper's, and far slower.", with_preset=True)
    tolerance: float | None = declare(
        None,
        "The error allowed in a query's scores.",
        "L1",
        {"ge": 1e-13, "le": 0.5},
        format=2,
        with_preset=True,
    )
    loss: LossName = declare("hinge", "What training minimises. The paper's is the hinge.")
    margin: float | str = declare(
        0.01, "The hinge's margin, or margins by grades: 0.01,2:0=0.05.", "B", with_preset=True
    )
    unjudged: Unjudged | None = declare(
        None,
        "Leave unjudged nodes out, or give them grade 0. Default: by the data.",
        format=2,
        before="skip",
        with_preset=True,
    )
    metric: str | None = declare(
        None, "What validation chooses by. Default: ndcg@10.", "NAME", format=2, with_preset=True
    )
    batch: int | None = declare(
        None,
        "Sample N queries for each step; 0 takes all. Default: by size.",
        "N",
        {"ge": 0},
        format=2,
        before=0,
        with_preset=True,
    )
    query_weights: Literal["equal", "balanced"] | Mapping[str, float] = declare(
        "equal", "How much each query counts.", "balanced|FILE", with_preset=True
    )
    validation_queries: Sequence[str] | None = declare(
        None, "The queries that the preset chooses on.", "FILE", format=2, with_preset=True
    )


@dataclass(kw_only=True, init=False, repr=False, eq=False)
class HoldOutOptions:
    """The estimator has none of these, since its caller splits the data."""

    test_share: float = declare(
        0.2,
        "The share of queries to hold out; 0 trains on all.",
        "SHARE",
        {"ge": 0, "lt": 1},
        with_preset=True,
    )
    test_queries: Sequence[str] | None = declare(
        None, "Hold out the queries listed here.", "FILE", with_preset=True
    )


@dataclass(kw_only=True, init=False, repr=False, eq=False)
class FeatureOptions:
    features: Sequence[str] | None = declare(None, "Use only these features.", with_preset=True)
    exclude: Sequence[str] = declare((), "Leave these features out.", with_preset=True)
    categorical: Sequence[str] = declare(
        (), "Columns whose values are categories, such as a type.", format=2, with_preset=True
    )
    fill: Literal["mean"] | float | None = declare(
        None, "What stands in for a missing value.", "mean|NUMBER", with_preset=True
    )


@dataclass(kw_only=True, init=False, repr=False, eq=False)
class TrainingOptions(FeatureOptions, HoldOutOptions, ModelOptions, OptimizerOptions):
    """The options that a run stores, as its settings."""


@dataclass(kw_only=True, init=False, repr=False, eq=False)
class DataOptions:
    """How the data is read, and where it is held. These are not among a run's settings."""

    columns: Mapping[str, str] | None = declare(
        None, "The column for a role, by name or by position from 1. TABLE.ROLE is for one table."
    )
    formats: Mapping[str, str] | None = declare(
        None, "Overrule a guess about a table's file, with words such as headerless,tsv."
    )
    decimal: Literal[".", ","] | None = declare(
        None, "The decimal mark of text files, where they do not show it."
    )
    workers: int | None = declare(0, "Ray actors; 0 runs in this process.", "N")
    address: str | None = declare(None, "An existing Ray cluster to run on.")
    threads: int | None = declare(
        None, "Threads in each worker. Default: all cores, or 1 in each of N Ray actors.", "T"
    )


def options_of(*groups: Any) -> dict[str, Option]:
    declared = (each for group in groups for each in fields(group))
    return {each.name: each.metadata["option"]._replace(type=each.type) for each in declared}


SETTINGS = options_of(TrainingOptions)
OPTIONS = SETTINGS | options_of(DataOptions)


def documents(*groups: Any) -> Callable[[T], T]:
    """Add these options to a docstring, in NumPy's style."""

    def decorate(documented: T) -> T:
        lines = [inspect.getdoc(documented) or "", "", "Parameters", "----------"]
        for name, option in options_of(*groups).items():
            lines += [f"{name} : default={option.default!r}", f"    {option.help}"]
        documented.__doc__ = "\n".join(lines)
        return documented

    return decorate
