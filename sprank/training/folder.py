"""A run folder, which one driver at a time writes.

Object storage has no locks. So a driver claims the folder by writing its name to `owner`, and
checks that name before every write: of two drivers the later one goes on, and the earlier stops.
No driver claims twice, so the last to claim is never stopped.
A checkpoint is whole in one file that bears its driver's name, so none is ever a mixture.
"""

import logging
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import compress

import pyarrow as pa
import pyarrow.parquet as pq

from sprank.errors import DamagedError, InputError, SprankError, StorageError
from sprank.model import MODEL_FILE, Model
from sprank.storage import Location, PathLike
from sprank.storage.faults import impatience, patiently
from sprank.storage.records import NewerFormatError
from sprank.training.checkpoint import Checkpoint

log = logging.getLogger("sprank")

SETTINGS_FILE, METRICS_FILE = "settings.json", "metrics.json"
HISTORY_FILE, QUERIES_FILE, BY_QUERY_FILE = "history.csv", "queries.parquet", "metrics.parquet"
FINDINGS_FILE, REPORT_FILE = "findings.json", "report.html"
_FILES = (
    *(MODEL_FILE, SETTINGS_FILE, METRICS_FILE, FINDINGS_FILE, REPORT_FILE),
    *(HISTORY_FILE, QUERIES_FILE, BY_QUERY_FILE),
)
_OWNER_FILE = "owner"
_KEPT = 3


@dataclass(frozen=True)
class Split:
    sizes: dict[str, int]
    """The nodes of each of the run's queries."""
    held_out: frozenset[str]

    @property
    def trained(self) -> set[str]:
        return self.sizes.keys() - self.held_out


class RunFolder:
    def __init__(self, where: PathLike | Location) -> None:
        self.location = Location.of(where)
        self._driver = uuid.uuid4().hex[:12]
        self._damaged: set[Location] = set()
        self._lagging = False

    def __str__(self) -> str:
        return str(self.location)

    def holds_run(self) -> bool:
        if self.location.info().is_file:
            raise InputError(f"{self} is a file, but a run is a folder. Choose another --out.")
        return self.has_checkpoint() or (self.location / MODEL_FILE).exists()

    def has_checkpoint(self) -> bool:
        return bool(self._checkpoints())

    def foreign_files(self) -> list[str]:
        """Files that a run would replace, though no run wrote them."""
        found = [name for name in _FILES if (self.location / name).exists()]
        return [] if (self.location / _OWNER_FILE).exists() else found  # a run writes that first

    def newest(self) -> Checkpoint | None:
        """The newest checkpoint that is sound; None if there is none at all.

        One that cannot be read may be sound, so that is an error and not a reason to go back.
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

    def copy_aside(self) -> None:
        """Keep what is here now in a folder of its own, which no run touches."""
        for name in (*_FILES, *(f"checkpoints/{file.name}" for file in self._checkpoints())):
            if (self.location / name).exists():
                self.write(f"superseded/{self._driver}/{name}", (self.location / name).read())

    def clear(self) -> None:
        for file in (*(self.location / name for name in _FILES), *self._checkpoints()):
            file.delete()

    def write(self, name: str, content: bytes) -> None:
        def attempt() -> None:
            self._check_owner()  # each time, since another driver may come during an outage
            (self.location / name).write(content)

        patiently(attempt)

    @contextmanager
    def if_possible(self) -> Iterator[None]:
        """For writes that later ones make up for: storage that fails them only causes a warning."""
        try:
            with impatience():
                yield
        except StorageError as error:
            if not self._lagging:
                log.warning(f"{str(error).rstrip('.')}. The run goes on, and will try again.")
            self._lagging = True
        else:
            if self._lagging:
                log.info("Checkpoints are being written again.")
            self._lagging = False

    def write_table(self, name: str, table: pa.Table) -> None:
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink)
        self.write(name, sink.getvalue().to_pybytes())

    def read_table(self, name: str) -> pa.Table:
        file = self.location / name
        try:
            return pq.ParquetFile(pa.BufferReader(file.read())).read()
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{file} is damaged: {error}") from None

    def save(self, checkpoint: Checkpoint) -> None:
        files = self._checkpoints()
        number = int(files[-1].name[:8]) + 1 if files else 0
        self.write(f"checkpoints/{number:08}-{self._driver}.ckpt", checkpoint.to_bytes())
        sound = [file for file in files if file not in self._damaged]
        for file in set(files).difference(sound[1 - _KEPT :]):
            file.discard()

    def split(self) -> Split | None:
        """None if this is no run."""
        if not self.location.is_folder() or not (self.location / QUERIES_FILE).exists():
            return None
        columns = self.read_table(QUERIES_FILE).to_pydict()
        if list(columns) != ["query", "held_out", "nodes"]:
            raise InputError(f"{self.location / QUERIES_FILE} is damaged: it has other columns.")
        sizes = dict(zip(columns["query"], columns["nodes"], strict=True))
        return Split(sizes, frozenset(compress(columns["query"], columns["held_out"])))

    def _check_owner(self) -> None:
        owner = self.location / _OWNER_FILE
        if not owner.exists():
            raise SprankError(f"Cannot write to {self}: the run folder was removed or replaced.")
        if owner.read() != self._driver.encode():
            raise SprankError(f"Another driver has taken over {self}, so this one stops.")

    def _checkpoints(self) -> list[Location]:
        files = (self.location / "checkpoints").files()
        return [file for file in files if re.fullmatch(r"\d{8}-\w+\.ckpt", file.name)]


def load_model(where: PathLike) -> Model:
    """Like `Model.load`, but an unfinished run gives the best weights that it has saved."""
    folder, saved = RunFolder(where), None
    if where != "pagerank" and folder.location.is_folder():
        try:
            saved = folder.newest()
        except (DamagedError, NewerFormatError) as error:
            if not (folder.location / MODEL_FILE).exists():
                raise
            log.warning(f"{error} Using {MODEL_FILE}.")
    if saved and (saved.state == "running" or not (folder.location / MODEL_FILE).exists()):
        log.warning(f"{folder} has not finished; using its weights at step {saved.step:,}.")
        return saved.model
    return Model.load(where)


def split_behind(model: PathLike) -> Split | None:
    """The split of the run that a MODEL names, by its folder or by its model file."""
    if model == "pagerank":
        return None
    location = Location.of(model)
    return RunFolder(location.parent if location.name == MODEL_FILE else location).split()


def belongs_to_run(file: Location) -> bool:
    return file.name in _FILES and (file.parent / _OWNER_FILE).exists()
