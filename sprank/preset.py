"""`--preset quality`: choose a richer walk on validation queries, then refit it."""

from sprank.data.arrays import Flags
from sprank.dataset import Dataset
from sprank.fitting import optimise
from sprank.model import Model
from sprank.session import Session
from sprank.settings import Settings
from sprank.start import starting_space


def fit_quality(dataset: Dataset, settings: Settings, training: Flags, session: Session) -> Model:
    settings = settings.but(method="lbfgs", link="exp", stay=True, loss="listwise", l2=0.01)
    return optimise(
        dataset, settings, starting_space(dataset, settings, training), training, session
    )
