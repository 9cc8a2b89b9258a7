"""The one seam for distribution: "apply this to every shard", here or on Ray actors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from sprank import threads

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Shards(Protocol[T_co]):
    """Read-only values kept by the workers. A lost one is made again from its derivation."""

    def apply(
        self, function: Callable[Concatenate[T_co, P], R], /, *args: P.args, **kwargs: P.kwargs
    ) -> list[R]:
        """Call `function(shard, ...)` where each shard is; the results come in shard order."""

    def derive(
        self, function: Callable[Concatenate[T_co, P], R], /, *args: P.args, **kwargs: P.kwargs
    ) -> AbstractContextManager[Shards[R]]:
        """Like `apply`, but the results stay with the workers, until the context ends."""


class Workers(Protocol):
    """Somewhere to compute. An error is raised as itself, that of the earliest item first."""

    @property
    def count(self) -> int:
        """How many shards keep every worker busy."""

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """Call `function` on each item, on any worker; the results come in item order."""

    def hold(
        self, function: Callable[..., R], items: Sequence[T], *common: Any
    ) -> AbstractContextManager[Shards[R]]:
        """Keep each `function(item, *common)` with a worker, as a shard, until the context ends.

        The workers of one machine share one read-only copy of the arrays in `common`.
        """


def each(shards: Shards[list[T]], function: Callable[..., R], *args: Any) -> list[R]:
    """Call `function(batch, ...)` for every batch of every shard, on its worker's threads."""
    return [result for results in shards.apply(_each, function, args) for result in results]


def _each(shard: list[T], function: Callable[..., R], args: tuple[Any, ...]) -> list[R]:
    return threads.map_kernels(lambda batch: function(batch, *args), shard, function)


@dataclass(frozen=True)
class _LocalShards(Shards[T]):
    values: list[T]

    def apply(
        self, function: Callable[Concatenate[T, P], R], /, *args: P.args, **kwargs: P.kwargs
    ) -> list[R]:
        return [function(value, *args, **kwargs) for value in self.values]

    @contextmanager
    def derive(
        self, function: Callable[Concatenate[T, P], R], /, *args: P.args, **kwargs: P.kwargs
    ) -> Iterator[Shards[R]]:
        yield _LocalShards[R](self.apply(function, *args, **kwargs))


class InProcess:
    """The calling process as the only worker."""

    count = 1

    def map(self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        return [function(item) for item in items]

    @contextmanager
    def hold(
        self, function: Callable[..., R], items: Sequence[T], *common: Any
    ) -> Iterator[Shards[R]]:
        yield _LocalShards([function(item, *common) for item in items])
