"""Paths and URIs alike, through pyarrow's file systems."""

from sprank.storage.location import Location, PathLike
from sprank.storage.uris import without_secrets

__all__ = ["Location", "PathLike", "without_secrets"]
