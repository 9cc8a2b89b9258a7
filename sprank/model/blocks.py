"""The model's blocks of weights, in the order in which a vector of weights holds them."""

from typing import Literal, NamedTuple

Side = Literal["node", "edge"]
Block = Literal["restart", "source", "target", "edge", "stay", "pass"]

SIDES: tuple[Side, ...] = ("node", "edge")


class BlockKind(NamedTuple):
    at: Literal["seed", "source", "target", "edge", "node"]
    """Whose features it weighs: a restart's seed, a step's ends or edge, or the node scored."""
    meaning: str
    """For the report."""
    link_of: Literal["restart", "edge"] | None = None
    """The blocks with one value here add up inside the link. Any other enters through exp whatever
    the link, so its weights start at 0 and may be negative."""
    setting: str | None = None
    """The switch that adds it to the paper's model."""
    format: int = 1
    """The first format of the model file that can hold it."""


BLOCKS: dict[Block, BlockKind] = {
    "restart": BlockKind("seed", "Which seed the walk restarts at.", "restart"),
    "source": BlockKind("source", "An edge's strength, by the node that it leaves.", "edge"),
    "target": BlockKind("target", "An edge's strength, by the node that it enters.", "edge"),
    "edge": BlockKind("edge", "An edge's strength, by its own features.", "edge"),
    "stay": BlockKind("node", "How long the walk stays on a node.", setting="stay"),
    "pass": BlockKind(
        "source",
        "The log odds that the walk moves on from a node, and does not restart.",
        setting="pass_",
        format=2,
    ),
}

MOST_GO = 0.99
"""With `pass`, the greatest chance that the walk moves on from a node."""


def side_of(block: Block) -> Side:
    return "edge" if BLOCKS[block].at == "edge" else "node"
