"""The constants of `--preset quality`, which `tuning.py` follows."""

from typing import Literal

from sprank.optim.methods.adam import Adam
from sprank.storage.records import Record
from sprank.training.settings import Settings
from sprank.training.tuning_plans import TUNING_PLANS, TuningPlan

ALWAYS_NOTED = "loss", "transforms", "l2", "link", "stay", "learn_power", "learn_restart_prob"
CHOSEN = *ALWAYS_NOTED, "method", "pass_", "hops"
"""The settings that the user cannot give."""


class Preset(Record):
    """The candidates and how they are judged, which a recipe stores."""

    revision: Literal[1, 2] = 2
    """1 has no simple model, offers redundant inputs, and must beat PageRank clearly."""
    menus: tuple[TuningPlan, ...] = TUNING_PLANS
    """The first that fits the data is used."""
    prior: float = 2
    """The first penalty is this over the number of queries: a fixed prior on the weights."""
    checks: tuple[int, ...] = (60, 30, 15, 7)
    """The steps after which an L-BFGS fit is validated, in the order of preference."""
    adam: Adam = Adam(yardstick_samples=4, yardstick_ratio=20)
    """For the candidates that name it. Its yardstick only shows progress, so it is small."""
    enough_queries: int = 1000
    """With this many in a fold, that one fold validates."""
    pairs_per_node: int = 200
    """Above this, a loss that visits every pair is too slow to try."""
    must_beat_pagerank: bool = True
    counts_chances: bool = True
    """Whether the bar for a gain rises with the number of tries."""
    cuts_pagerank: bool = False
    """Whether on a huge network the PageRank to beat ends after a few hops. New runs set it."""
    keeps_restart_prob: bool = False
    """Whether the user gave it. The settings show that only if it is not the default."""
    screening_steps: float = 0
    """The share of a candidate's steps that screen it, from a warm start. New runs set it."""
    screening_bar: float = 0.5
    """The share of the bar that it must then pass, to be fitted from the start."""
    few_label_steps: int = 25
    """Of the simple model, and of each candidate of a plan for few labels."""
    simple_prior: float = 0.2
    """The simple model's `prior`."""
    simple_bar: float | None = None
    """The standard errors by which it must win, unless labels are few. New runs set it."""
    init_penalties: tuple[float, ...] = (10, 2.5, 0.6)
    """With an init model the candidates differ only in these multiples of the first penalty."""

    def kept(self, settings: Settings) -> set[str]:
        """The settings that the user gave, which no candidate changes."""
        given = settings.changes_from(Settings()).keys() - set(CHOSEN)
        return given | {"restart_prob"} if self.keeps_restart_prob else given
