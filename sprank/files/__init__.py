"""Paths and URIs alike, through pyarrow's file systems."""

from sprank.files.location import Location, PathLike

__all__ = ["Location", "PathLike"]
