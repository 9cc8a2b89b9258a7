"""The kernels import nothing from the model, so what both state must agree."""

from sprank.kernels import layout
from sprank.model import blocks


def test_the_kernels_have_every_block_on_its_side():
    sides = dict.fromkeys(layout.NODE_BLOCKS, "node") | dict.fromkeys(layout.EDGE_BLOCKS, "edge")
    assert sides == {block: blocks.side_of(block) for block in blocks.BLOCKS}


def test_the_cap_on_the_chance_of_a_move_is_the_models():
    assert layout.MOST_GO == blocks.MOST_GO
