"""The paper's optimisers, for any function with an inexact oracle.

    from sprank.optim import minimize

    result = minimize(lambda x, delta: ((x - 3) ** 2).sum(), [0.0, 0.0], lipschitz=2, radius=5)
    result.point, result.value

Nothing here knows of graphs, files or Ray.
"""

from sprank.optim.functions import Result, minimize

__all__ = ["Result", "minimize"]
