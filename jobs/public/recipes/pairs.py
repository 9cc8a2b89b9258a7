"""The sets of interactions and links: the pairs for `sprank build`, and the test's labels."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_EARLY_SHARE = 0.6
_AS_LABELS = {"user": "query", "item": "node"}


def gowalla(train: Path, test: Path) -> dict[str, pd.DataFrame]:
    labels = _items_by_user(test).rename(columns=_AS_LABELS).assign(label=1)
    return {"interactions": _items_by_user(train), "test": labels}


def _items_by_user(file: Path) -> pd.DataFrame:
    """Each line has a user, and then that user's items."""
    lines = (map(int, line.split()) for line in file.read_text().splitlines() if line.strip())
    pairs = [(user, item) for user, *items in lines for item in items]
    return pd.DataFrame(pairs, columns=["user", "item"])


def citeulike(archive: Path) -> dict[str, pd.DataFrame]:
    """The test has one saved article for each user, and sampled others that the user lacks."""
    with zipfile.ZipFile(archive) as parts:
        with parts.open("train_data.npy") as stream:
            saved = pd.DataFrame(np.load(stream).astype(np.int64), columns=["user", "item"])
        with parts.open("test_data.npy") as stream:
            stream.readline()  # the header of the .npy format
            held_out = _ArraysOnly(stream).load().item()
    rows = [
        (int(user), int(item), int(item == relevant))
        for user, (relevant, others) in held_out.items()
        for item in sorted({relevant, *others})
    ]
    test = pd.DataFrame(rows, columns=["query", "node", "label"])
    known = pd.MultiIndex.from_frame(test[["query", "node"]]).isin(pd.MultiIndex.from_frame(saved))
    return {"interactions": saved, "test": test[~known]}


class _ArraysOnly(pickle.Unpickler):
    """The test part is a pickle, which could run any code. This one may only rebuild arrays."""

    def find_class(self, module: str, name: str) -> Any:
        module = module.replace("numpy.core.", "numpy._core.")
        if f"{module}.{name}" not in {
            "_codecs.encode",
            "numpy._core.multiarray._reconstruct",
            "numpy._core.multiarray.scalar",
            "numpy.dtype",
            "numpy.ndarray",
        }:
            raise ValueError(f"its pickle asks for {module}.{name}, which is no part of an array")
        return super().find_class(module, name)


def collegemsg(file: Path) -> dict[str, pd.DataFrame]:
    """The early messages. The test has the pairs of their students who first meet later."""
    messages = pd.read_csv(file, sep=r"\s+", names=["source", "target", "time"], dtype=np.int64)
    messages = messages.sort_values("time", kind="stable")
    early = messages[: round(_EARLY_SHARE * len(messages))]
    met = _both_ways(early)
    students = {student for student, _ in met}
    new = sorted(pair for pair in _both_ways(messages) - met if students.issuperset(pair))
    return {"links": early, "test": pd.DataFrame(new, columns=["query", "node"]).assign(label=1)}


def _both_ways(messages: pd.DataFrame) -> set[tuple[int, int]]:
    pairs = set(zip(messages["source"], messages["target"], strict=True))
    return pairs | {(target, source) for source, target in pairs}
