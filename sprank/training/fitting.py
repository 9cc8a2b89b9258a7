"""Join the two levels: the optimiser above, and the workers' oracle below."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from sprank.data.arrays import Flags
from sprank.dataset import Dataset
from sprank.model import Model
from sprank.optim.problem import Problem
from sprank.optim.search import Search, Step
from sprank.scoring.oracle import error_gain, open_oracle, tolerance_for
from sprank.scoring.space import RANKING_TOLERANCE, Space
from sprank.settings import Settings
from sprank.splits import training_weights
from sprank.training.session import Session
from sprank.walk.layout import Floats


def gain_of(dataset: Dataset, settings: Settings, training: Flags) -> float:
    return error_gain(dataset.pairs[training].max(), settings.training_loss.margins)


@contextmanager
def open_problem(
    dataset: Dataset, settings: Settings, space: Space, training: Flags, session: Session
) -> Iterator[Problem]:
    weights = training_weights(dataset, settings, training)
    gain = gain_of(dataset, settings, training)
    with open_oracle(dataset.shards, space, settings.training_loss, weights) as oracle:

        def values(phis: Floats, delta: float) -> Floats:
            return session.ask(phis, lambda: oracle.losses(phis, tolerance_for(delta, gain)))

        def gradient(phi: Floats) -> tuple[float, Floats]:
            found = session.ask(phi[None], lambda: oracle.gradient(phi, RANKING_TOLERANCE))
            return float(found[0]), found[1:]

        yield Problem(values, space.start, space.lower, gradient)


def optimise(
    dataset: Dataset,
    settings: Settings,
    space: Space,
    training: Flags,
    session: Session,
    stage: str = "",
    watch: Callable[[Step], None] = lambda _: None,
) -> Model:
    """Run one search to its end. `watch` sees each step, and may raise `Halt`."""

    def observe(step: Step) -> None:
        session.observe(space, stage or f"run {step.run + 1}", step)
        watch(step)

    with open_problem(dataset, settings, space, training, session) as problem:
        return space.model_at(Search(problem, settings, observe).run().point)
