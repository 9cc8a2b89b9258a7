"""Paths and URIs alike, through pyarrow's file systems."""

from sprank.files.location import Location, PathLike
from sprank.files.uris import without_secrets

__all__ = ["Location", "PathLike", "without_secrets"]
