"""A run folder, which one driver at a time writes.

Object storage has no locks. So a driver claims the folder by writing its name to `owner`, and
checks that name before every write: of two drivers the later one goes on, and the earlier stops.
No driver claims twice, so the last to claim is never stopped.
A checkpoint is whole in one file that bears its driver's name, so none is ever a mixture.
The other files have their checksums in checksums.json, from the time that they no longer change.
"""

import hashlib
import json
import logging
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import pyarrow as pa
import pyarrow.parquet as pq

from sprank.errors import DamagedError, InputError, SprankError, StorageError
from sprank.messages import option, phrase, warn
from sprank.model import MODEL_FILE, Model
from sprank.run_folder.checkpoint import Checkpoint
from sprank.storage import Location, PathLike
from sprank.storage.records import NewerFormatError, Versioned
from sprank.storage.retries import with_retries, without_retries

log = logging.getLogger("sprank")

SETTINGS_FILE, METRICS_FILE = "settings.json", "metrics.json"
HISTORY_FILE, QUERIES_FILE, BY_QUERY_FILE = "history.csv", "queries.parquet", "metrics.parquet"
FINDINGS_FILE, REPORT_FILE = "findings.json", "report.html"
LABELS_FILE, CHECKSUMS_FILE = "training_labels.parquet", "checksums.json"
DERIVED_FILES = (
    *(SETTINGS_FILE, QUERIES_FILE, LABELS_FILE, HISTORY_FILE),
    *(METRICS_FILE, BY_QUERY_FILE, FINDINGS_FILE),
)
"""What a checkpoint and the data can give again, and nobody has a reason to edit."""
_FILES = CHECKSUMS_FILE, MODEL_FILE, *DERIVED_FILES, REPORT_FILE
_OWNER_FILE = "owner"
_CHECKPOINTS_KEPT = 3


class Checksums(Versioned):
    sha256: dict[str, str] = {}
    """By file name."""


class RunFolder:
    def __init__(self, where: PathLike | Location) -> None:
        self.location = Location.of(where)
        self._driver = uuid.uuid4().hex[:12]
        self._damaged: set[Location] = set()
        self._writes_fail = False
        self._written: dict[str, str] = {}

    def __str__(self) -> str:
        return str(self.location)

    def holds_run(self) -> bool:
        if self.location.info().is_file:
            raise InputError(
                f"{self} is a file, but a run is a folder. Choose another {option('out')}."
            )
        return self.has_checkpoint() or (self.location / MODEL_FILE).exists()

    def has_checkpoint(self) -> bool:
        return bool(self._checkpoints())

    def foreign_files(self) -> list[str]:
        """Files that a run would replace, though no run wrote them."""
        found = [name for name in _FILES if (self.location / name).exists()]
        return [] if (self.location / _OWNER_FILE).exists() else found  # a run writes that first

    def newest(self) -> Checkpoint | None:
        """The newest checkpoint that is valid; None if there is none at all.

        One that cannot be read may be valid, so that is an error and not a reason to go back.
        """
        for file in reversed(files := self._checkpoints()):
            try:
                content = file.read()
            except InputError:
                if file in self._checkpoints():
                    raise
                return self.newest()  # a driver has replaced it since the listing
            try:
                return Checkpoint.from_bytes(content, file)
            except NewerFormatError:
                raise
            except InputError as error:
                self._damaged.add(file)
                if file == files[0]:
                    raise DamagedError(f"{error} No earlier checkpoint is left to use.") from None
                log.warning(f"{error} Using the checkpoint before it.")
        return None

    def claim(self) -> None:
        (self.location / _OWNER_FILE).write(self._driver.encode())

    def back_up(self, *names: str) -> Location:
        """Keep these files, or else all, in a folder of their own, which no run touches."""
        every = *_FILES, *(f"checkpoints/{file.name}" for file in self._checkpoints())
        for name in names or every:
            if (self.location / name).exists():
                self.write(f"superseded/{self._driver}/{name}", (self.location / name).read())
        return self.location / "superseded" / self._driver

    def clear(self) -> None:
        for file in (*(self.location / name for name in _FILES), *self._checkpoints()):
            file.delete()

    def write(self, name: str, content: bytes) -> None:
        def attempt() -> None:
            self._check_owner()  # each time, since another driver may come during an outage
            (self.location / name).write(content)

        with_retries(attempt)
        if name in _FILES:
            self._written[name] = _sha256(content)

    def write_checksums(self, *names: str, model: Model | None = None) -> None:
        """Of these files as this driver wrote them, and of the model that it has trained."""
        sums = {name: self._written[name] for name in names}
        if model:
            sums[MODEL_FILE] = _sha256(model.to_json())
        content = json.dumps(Checksums(sha256=sums).model_dump(), indent=2)
        self.write(CHECKSUMS_FILE, content.encode() + b"\n")

    def expects(self, name: str) -> bool:
        """Whether the run has this file, or once had."""
        return (self.location / name).exists() or name in self._checksums()

    def verify(self, *names: str) -> None:
        """Refuse any of these files that is not as the run wrote it."""
        for name, checksum in self._checksums().items():
            if name in names and _sha256(self.read(name)) != checksum:
                raise self.damaged(name, f"it does not match {CHECKSUMS_FILE}")

    def is_edited(self, model: Model, saved: Checkpoint | None) -> bool:
        """Whether this content of the model file is another model than the one trained."""
        if saved and saved.state != "running":
            return model.to_json() != saved.model.to_json()
        with suppress(InputError):  # damaged checksums say nothing of the model
            own = _sha256(model.to_json())
            return self._checksums().get(MODEL_FILE, own) != own
        return False

    def damaged(self, name: str, why: object) -> DamagedError:
        remedy = "The run has no checkpoint to write it again from"
        if self.has_checkpoint():
            resuming = phrase(f"`sprank train --out {self} --resume`", "A fit with resume=True")
            remedy = f"{resuming} writes it again"
        return DamagedError(f"{self.location / name} is damaged: {why}. {remedy}.")

    def read(self, name: str) -> bytes:
        if not (self.location / name).exists():
            raise self.damaged(name, "it is missing")
        return (self.location / name).read()

    @contextmanager
    def best_effort(self) -> Iterator[None]:
        """For writes that later ones make up for: storage that fails them only causes a warning."""
        try:
            with without_retries():
                yield
        except StorageError as error:
            if not self._writes_fail:
                log.warning(f"{str(error).rstrip('.')}. The run goes on, and will try again.")
            self._writes_fail = True
        else:
            if self._writes_fail:
                log.info("Checkpoints are being written again.")
            self._writes_fail = False

    def write_table(self, name: str, table: pa.Table) -> None:
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink)
        self.write(name, sink.getvalue().to_pybytes())

    def read_table(self, name: str, schema: pa.Schema) -> pa.Table:
        content = self.read(name)
        try:
            table = pq.ParquetFile(pa.BufferReader(content)).read()
            table.validate(full=True)
            return table.select(schema.names).cast(schema)
        except (pa.ArrowException, OSError, KeyError, ValueError) as error:
            raise self.damaged(name, str(error).strip().rstrip(".")) from None

    def save(self, checkpoint: Checkpoint) -> None:
        files = self._checkpoints()
        number = int(files[-1].name[:8]) + 1 if files else 0
        self.write(f"checkpoints/{number:08}-{self._driver}.ckpt", checkpoint.to_bytes())
        valid = [file for file in files if file not in self._damaged]
        for file in set(files).difference(valid[1 - _CHECKPOINTS_KEPT :]):
            file.discard()

    def _checksums(self) -> dict[str, str]:
        file = self.location / CHECKSUMS_FILE
        if not file.exists():
            return {}
        try:
            return Checksums.from_json(file.read(), file).sha256
        except NewerFormatError:
            raise
        except InputError:
            raise self.damaged(CHECKSUMS_FILE, "it cannot be read") from None

    def _check_owner(self) -> None:
        owner = self.location / _OWNER_FILE
        if not owner.exists():
            raise SprankError(f"Cannot write to {self}: the run folder was removed or replaced.")
        if owner.read() != self._driver.encode():
            raise SprankError(f"Another driver has taken over {self}, so this one stops.")

    def _checkpoints(self) -> list[Location]:
        files = (self.location / "checkpoints").files()
        return [file for file in files if re.fullmatch(r"\d{8}-\w+\.ckpt", file.name)]


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def folder_of(model: PathLike) -> RunFolder | None:
    """Where the run would be that a MODEL names, by its folder or by its model file."""
    if model == "pagerank":
        return None
    location = Location.of(model)
    if location.is_folder():
        return RunFolder(location)
    return RunFolder(location.parent) if location.name == MODEL_FILE else None


def load_model(where: PathLike) -> Model:
    """Like `Model.load`, but an unfinished run gives the best weights that it has saved."""
    folder, saved = folder_of(where), None
    if folder and Location.of(where).is_folder():
        try:
            saved = folder.newest()
        except (DamagedError, NewerFormatError) as error:
            if not (folder.location / MODEL_FILE).exists():
                raise
            log.warning(f"{error} Using {MODEL_FILE}.")
        if saved and (saved.state == "running" or not (folder.location / MODEL_FILE).exists()):
            warn(f"{folder} has not finished; using its weights at step {saved.step:,}.")
            return saved.model
    model = Model.load(where)
    if folder and folder.is_edited(model, saved):
        warn(edited_notice(folder))
    return model


def edited_notice(folder: RunFolder) -> str:
    return (
        f"{folder.location / MODEL_FILE} has changed since training, and is used as it is. The "
        "run's metrics are those of the trained model. To get that back, delete the file and "
        "resume the run."
    )


def belongs_to_run(file: Location) -> bool:
    return file.name in _FILES and (file.parent / _OWNER_FILE).exists()
