"""Files that are replaced together and atomically, without locks, which object storage lacks.

Each write is a version with names of its own, which sort after all that it found. Its manifest
comes last, and readers take the newest version that has one. A writer deletes only versions before
that, which no reader will choose again, whether their writers have finished, died or still work.
"""

import hashlib
import json
import re
import time
import uuid
from collections.abc import Collection, Mapping

from sprank.errors import DamagedError, InputError, SprankError, StorageError
from sprank.storage.location import Location
from sprank.storage.records import NewerFormatError, Versioned
from sprank.storage.streams import final_name

_MANIFEST = "manifest.json"


class Manifest(Versioned):
    sha256: dict[str, str]
    """By file name, without the version."""


class VersionedFolder:
    """Its own files are KIND-VERSION.NAME, for these `names`. It touches no other."""

    def __init__(self, location: Location, kind: str, names: Collection[str]) -> None:
        self._location, self._kind = location, kind
        endings = "|".join(map(re.escape, [_MANIFEST, *names]))
        self._pattern = re.compile(rf"{kind.lower()}-([0-9]{{13}}-[0-9a-f]{{8}})\.(?:{endings})")

    def read(self) -> dict[str, bytes]:
        """The files of the newest version, by name."""
        found = self._names()
        while True:
            try:
                return self._read(found)
            except SprankError:  # a writer may have replaced the version since the listing
                before, found = found, self._names()
                if found == before:
                    raise

    def write(self, files: Mapping[str, bytes]) -> None:
        """Of concurrent writes, one stays, and the others count as replaced by it."""
        version = self._next_version()
        try:
            self._write(version, files)
        except StorageError:  # a later writer may have deleted this one's temporary file
            if self._newest(self._names()) <= version:
                raise
        newest = self._newest(found := self._names())
        for name, own in self._versions(found).items():
            if own < newest:
                (self._location / name).discard()

    def _read(self, found: list[str]) -> dict[str, bytes]:
        if not (version := self._newest(found)):
            if not self._versions(found):
                raise InputError(f"There is no saved {self._kind} at {self._location}.")
            raise DamagedError(
                f"{self._location} is incomplete: it has no manifest, so its first save or a copy "
                "did not finish."
            )
        files = {}
        for name, checksum in self._manifest(version).sha256.items():
            if self._name(version, name) not in found:
                missing = self._name(version, name)
                raise DamagedError(f"{self._location} is incomplete: {missing} is missing.")
            files[name] = (file := self._file(version, name)).read()
            if hashlib.sha256(files[name]).hexdigest() != checksum:
                raise DamagedError(f"{file} is damaged: it does not match the manifest's checksum.")
        return files

    def _write(self, version: str, files: Mapping[str, bytes]) -> None:
        sums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
        try:
            for name, content in files.items():
                self._file(version, name).write(content)
        except BaseException:
            for name in files:
                self._file(version, name).discard()
            raise
        manifest = json.dumps(Manifest(sha256=sums).model_dump(), indent=2)
        self._file(version, _MANIFEST).write(manifest.encode() + b"\n")

    def _next_version(self) -> str:
        """The time in milliseconds, unless a clock was ahead. It refuses another's folder."""
        versions = self._versions(found := self._names()).values()
        if found and not versions:
            raise InputError(
                f"{self._location} is no saved {self._kind}, and holds other files, such as "
                f"{found[0]!r}. Give a new or empty folder."
            )
        if newest := self._newest(found):
            try:
                self._manifest(newest)
            except NewerFormatError:
                raise
            except SprankError:
                pass  # it is damaged, or has just been replaced
        after = (int(version.partition("-")[0]) + 1 for version in versions)
        return f"{max([time.time_ns() // 10**6, *after]):013}-{uuid.uuid4().hex[:8]}"

    def _names(self) -> list[str]:
        if self._location.info().is_file:
            raise InputError(f"{self._location} is a file, but a saved {self._kind} is a folder.")
        return self._location.names()

    def _versions(self, found: list[str]) -> dict[str, str]:
        """By name, of those that are its own, temporary or not."""
        return {
            name: own[1] for name in found if (own := self._pattern.fullmatch(final_name(name)))
        }

    def _newest(self, found: list[str]) -> str:
        """Of the versions with a manifest. Empty if there is none."""
        versions = self._versions(found).values()
        return max((own for own in versions if self._name(own, _MANIFEST) in found), default="")

    def _manifest(self, version: str) -> Manifest:
        file = self._file(version, _MANIFEST)
        return Manifest.from_json(file.read(), file)

    def _name(self, version: str, name: str) -> str:
        return f"{self._kind.lower()}-{version}.{name}"

    def _file(self, version: str, name: str) -> Location:
        return self._location / self._name(version, name)
