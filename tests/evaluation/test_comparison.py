import numpy as np
import pytest

from sprank.evaluation.comparison import Rules, measure
from sprank.model import Transform
from tests.data import loaded, random_model, random_tables


@pytest.mark.slow
@pytest.mark.parametrize("unjudged", ["skip", "zero"])
@pytest.mark.parametrize(("nodes", "degree"), [(30, 2), (400, 8)], ids=["eliminated", "core"])
@pytest.mark.parametrize("places", [[], [0], [1, 2, 5], [3, 6]], ids=str)
def test_some_queries_measure_to_the_bit_as_among_all(unjudged, nodes, degree, places):
    """With transforms, the engines get a copy of just those queries."""
    tables, model = random_tables(0, 7, nodes, degree), random_model(0, "exp", stay=True)
    tables["labels"] = tables["labels"].query("query != 'q2'").replace({"node": {"n1": "absent"}})
    tables["edges"] = tables["edges"].query("query != 'q3'")
    ranks = {"node": {"f1": Transform(feature="f0", kind="rank")}}
    model, rules = model.but(transforms=ranks), Rules(unjudged=unjudged)
    with loaded(tables) as dataset:
        every = measure(dataset, model, np.ones(7, bool), rules)
        some = measure(dataset, model, np.isin(range(7), places), rules)
    np.testing.assert_array_equal(some, every[places])
