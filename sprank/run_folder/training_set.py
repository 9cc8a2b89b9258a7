"""What a run has trained on, as its folder records it, and so which labels it has seen."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags, groups_of
from sprank.datasets.batch import Batch
from sprank.datasets.dataset import Dataset
from sprank.errors import InputError
from sprank.run_folder.folder import LABELS_FILE, QUERIES_FILE, SETTINGS_FILE, RunFolder, folder_of
from sprank.storage import Location, PathLike
from sprank.training import splits
from sprank.training.settings import Settings
from sprank.workers.seam import each

_QUERIES = pa.schema({"query": pa.string(), "held_out": pa.bool_(), "nodes": pa.int64()})
_LABELS = pa.schema({"query": pa.string(), "node": pa.string(), "label": pa.float64()})


@dataclass(frozen=True)
class TrainingSet:
    sizes: dict[str, int]
    """Of each of the run's queries, its nodes, or on a network its seeds."""
    held_out: frozenset[str]
    labels: pa.Table | None
    """Those of the training queries, apart from the zeros. Earlier releases did not store them."""

    @classmethod
    def read(cls, folder: RunFolder) -> Self | None:
        """None if the folder holds no run."""
        if not folder.expects(QUERIES_FILE):
            return None
        columns = folder.read_table(QUERIES_FILE, _QUERIES).to_pydict()
        labels = folder.read_table(LABELS_FILE, _LABELS) if folder.expects(LABELS_FILE) else None
        folder.verify(QUERIES_FILE, LABELS_FILE)
        if labels is None:
            _check_split(folder, columns["query"], columns["held_out"])
        sizes = dict(zip(columns["query"], columns["nodes"], strict=True))
        return cls(sizes, frozenset(compress(columns["query"], columns["held_out"])), labels)

    @classmethod
    def of_model(cls, model: PathLike) -> Self | None:
        """Of the run that a MODEL names, by its folder or by its model file."""
        return cls.read(folder) if (folder := folder_of(model)) else None

    @property
    def queries(self) -> set[str]:
        return self.sizes.keys() - self.held_out

    def has_these_labels(self, dataset: Dataset) -> bool:
        """Whether the data's labels of its training queries are the ones that it learned from.

        They are if over half of the smaller set's nodes are in both, with grades that go together.
        So a few edits, a cut or another scale of grades do not hide them.
        """
        if self.labels is None:
            return self._has_these_graphs(dataset)
        theirs = _labels(dataset, dataset.among(self.queries))
        own = self.labels.filter(pc.is_in(self.labels["query"], theirs["query"]))
        shared = theirs.join(own, ["query", "node"], join_type="inner", right_suffix=" then")
        if 2 * len(shared) <= min(len(own), len(theirs)):
            return False
        grades = np.array([shared["label"], shared["label then"]])
        return bool(not np.ptp(grades, axis=1).all() or np.corrcoef(grades)[0, 1] > 0.5)

    def seen_whole(self, dataset: Dataset) -> Flags:
        """The queries all of whose labels it has trained on."""
        theirs = _labels(dataset, dataset.among(self.queries))
        own = _LABELS.empty_table() if self.labels is None else self.labels
        new = theirs.join(own, _LABELS.names, join_type="left anti")
        return dataset.among(set(theirs["query"].to_pylist()) - set(new["query"].to_pylist()))

    def _has_these_graphs(self, dataset: Dataset) -> bool:
        """Other data can have the same ids, such as 1 to N, but hardly the same sizes too."""
        sizes = zip(dataset.queries, dataset.catalog.own_rows, strict=True)
        alike = [self.sizes[query] == size for query, size in sizes if query in self.sizes]
        return bool(alike and np.mean(alike) >= dataset.same_sizes)


def training_records(dataset: Dataset, held_out: Flags) -> Iterator[tuple[str, pa.Table]]:
    """The files from which `TrainingSet` is read, by name."""
    catalog = dataset.catalog
    yield QUERIES_FILE, pa.table([catalog.queries, held_out, catalog.own_rows], schema=_QUERIES)
    yield LABELS_FILE, _labels(dataset, ~held_out)


def _labels(dataset: Dataset, chosen: Flags) -> pa.Table:
    """Without the zeros, in which any two sets of labels agree."""
    table = pa.concat_tables(each(dataset.shards, _labels_of_batch, chosen))
    return table.sort_by([("query", "ascending"), ("node", "ascending")]).combine_chunks()


def _labels_of_batch(batch: Batch, chosen: Flags) -> pa.Table:
    query, grades = groups_of(batch.judged.starts), batch.judged.grades
    kept = chosen[batch.numbers[query]] & (grades != 0)
    ids = batch.queries.take(query[kept]), batch.nodes.take(batch.judged_rows()[kept])
    return pa.table([*ids, grades[kept]], schema=_LABELS)


def _check_split(folder: RunFolder, queries: list[str], held_out: list[bool]) -> None:
    """An earlier release's run has no checksums, but its split follows from its settings."""
    file: Location = folder.location / SETTINGS_FILE
    expected = held_out
    with suppress(InputError):  # without sound settings there is nothing to check against
        settings = Settings.from_json(file.read(), file)
        expected = splits.split_by(settings, queries).tolist()
    if expected != held_out:
        raise folder.damaged(QUERIES_FILE, f"its split is not the one that {SETTINGS_FILE} gives")
