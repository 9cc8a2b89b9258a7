"""How well an edge of a two-sided graph is backed by other ways between its ends."""

from sprank.arrays import Floats, Ints
from sprank.walk.compile import kernel


@kernel
def overlaps(
    starts: Ints, items: Ints, item_starts: Ints, users: Ints, near: Floats, out: Floats
) -> None:
    """For each edge u - i, sum 1 / (degree(j) degree(v)) over the paths u - j - v - i without it.

    The edges are given by user, and again by item. `near` has a zero for each user. The time is
    that of the sum of the items' squared degrees.
    """
    for user in range(len(starts) - 1):
        own = items[starts[user] : starts[user + 1]]
        for item in own:
            for other in users[item_starts[item] : item_starts[item + 1]]:
                near[other] += 1 / (item_starts[item + 1] - item_starts[item])
        for place, item in enumerate(own):
            others, total = users[item_starts[item] : item_starts[item + 1]], 0.0
            for other in others:
                by_other_items = max(near[other] - 1 / len(others), 0.0) * (other != user)
                total += by_other_items / (starts[other + 1] - starts[other])
            out[starts[user] + place] = total
        for item in own:
            for other in users[item_starts[item] : item_starts[item + 1]]:
                near[other] = 0.0
