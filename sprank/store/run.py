"""A run folder, which one driver at a time writes.

Object storage has no locks. So a driver claims the folder by writing its name to `owner`, and
checks that name before every write: of two drivers the later one goes on, and the earlier stops.
A checkpoint is whole in one file that bears its driver's name, so none is ever a mixture.
"""

import logging
import re
import uuid

import pyarrow as pa
import pyarrow.parquet as pq

from sprank.errors import InputError, SprankError
from sprank.files import Location, PathLike
from sprank.model import MODEL_FILE, Model
from sprank.store.checkpoint import Checkpoint
from sprank.stored import NewerFormatError

log = logging.getLogger("sprank")

SETTINGS_FILE, METRICS_FILE = "settings.json", "metrics.json"
HISTORY_FILE, QUERIES_FILE, BY_QUERY_FILE = "history.csv", "queries.parquet", "metrics.parquet"
REPORT_FILE = "report.html"
_FILES = (
    *(MODEL_FILE, SETTINGS_FILE, METRICS_FILE, REPORT_FILE),
    *(HISTORY_FILE, QUERIES_FILE, BY_QUERY_FILE),
)
_KEPT = 3


class RunFolder:
    def __init__(self, where: PathLike | Location) -> None:
        self.location = Location.of(where)
        self._driver = uuid.uuid4().hex[:12]
        self._damaged: set[Location] = set()

    def __str__(self) -> str:
        return str(self.location)

    def holds_run(self) -> bool:
        if self.location.info().is_file:
            raise InputError(f"{self} is a file, but a run is a folder. Choose another --out.")
        return bool(self._checkpoints()) or (self.location / MODEL_FILE).exists()

    def newest(self) -> Checkpoint | None:
        """The newest checkpoint that is sound; None if there is none at all."""
        for file in reversed(files := self._checkpoints()):
            content = file.read()
            try:
                return Checkpoint.from_bytes(content, file)
            except NewerFormatError:
                raise
            except InputError as error:
                self._damaged.add(file)
                if file == files[0]:
                    raise InputError(f"{error} No earlier checkpoint is left to use.") from None
                log.warning(f"{error} Using the checkpoint before it.")
        return None

    def claim(self) -> None:
        (self.location / "owner").write(self._driver.encode())

    def clear(self) -> None:
        for file in (*(self.location / name for name in _FILES), *self._checkpoints()):
            file.delete()

    def write(self, name: str, content: bytes) -> None:
        owner = self.location / "owner"
        if not owner.exists():
            raise SprankError(f"Cannot write to {self}: the run folder was removed or replaced.")
        if owner.read() != self._driver.encode():
            raise SprankError(f"Another driver has taken over {self}, so this one stops.")
        (self.location / name).write(content)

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
            file.delete()

    def split(self) -> tuple[list[str], list[str]] | None:
        """The training queries and the held-out ones; None if this is no run."""
        if not self.location.is_folder() or not (self.location / QUERIES_FILE).exists():
            return None
        rows = self.read_table(QUERIES_FILE).to_pylist()
        trained, held = ([r["query"] for r in rows if r["held_out"] == h] for h in (False, True))
        return trained, held

    def _checkpoints(self) -> list[Location]:
        files = (self.location / "checkpoints").files()
        return [file for file in files if re.fullmatch(r"\d{8}-\w+\.ckpt", file.name)]


def load_model(where: PathLike) -> Model:
    """Like `Model.load`, but an unfinished run gives the best weights that it has saved."""
    folder = RunFolder(where)
    is_run = where != "pagerank" and folder.location.is_folder()
    if is_run and not (folder.location / MODEL_FILE).exists() and (saved := folder.newest()):
        log.warning(f"{folder} has not finished; using its weights at step {saved.step:,}.")
        return saved.model
    return Model.load(where)
