import pytest

from tests.data import write_random
from tests.training.runs import result


@pytest.fixture
def data(tmp_path):
    return write_random(tmp_path / "data")


@pytest.fixture
def run(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def undisturbed(sprank, data, tmp_path):
    def train(*flags):
        sprank("train", data, "--out", tmp_path / "undisturbed", *flags)
        return result(tmp_path / "undisturbed")

    return train
