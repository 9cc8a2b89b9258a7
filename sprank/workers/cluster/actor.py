"""The actor: what it is asked, and how it answers.

Requests and replies travel as plain pickled bytes, which Ray passes on without its own, slower,
serialisation.
"""

import os
import pickle
import signal
import traceback
from collections.abc import Callable
from contextlib import suppress
from itertools import count, takewhile
from typing import Any

import pyarrow as pa
import ray

from sprank import messages, threads
from sprank.errors import SprankError

ShardId = tuple[int, int]
"""A shard: the number of its set, and its index there."""

Task = tuple[bytes, ShardId | bytes]
"""A call from `pack_call`, and its first argument: a shard, or a pickled item."""

Reply = tuple[list[Any], Exception | None]
"""The results of a request's tasks, up to the first one that raised, and what that raised."""


def pack(value: object) -> bytes:
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def pack_call(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> bytes:
    """With the caller's front end, in whose words a worker's messages name an option."""
    return pack((function, args, kwargs, messages.in_python.get()))


@ray.remote(  # type: ignore[call-overload]
    concurrency_groups={"heartbeat": 1},
    enable_task_events=False,
)
class SprankWorker:
    """Keeps derivations, and makes a shard from its derivation when a task first needs it."""

    def __init__(self, environment: dict[str, str], thread_count: int) -> None:
        os.environ.update(environment)
        pa.set_cpu_count(thread_count)
        self._threads = threads.Threads(thread_count)
        self._derivations: dict[ShardId, Task] = {}
        self._common: dict[ShardId, list[Any]] = {}
        """References to the stored objects that a derivation takes after its item."""
        self._shards: dict[ShardId, Any] = {}

    @ray.method(concurrency_group="heartbeat")
    def identity(self) -> tuple[str, int]:
        """The node and the process. A thread of its own answers, also in the middle of `run`."""
        return ray.get_runtime_context().get_node_id(), os.getpid()

    def run(self, request: bytes, common: dict[ShardId, list[Any]] | None = None) -> bytes:
        """Forget shards, learn derivations, run tasks, and give a pickled `Reply`."""
        unwanted, derivations, tasks = pickle.loads(request)
        for name in unwanted:
            self._derivations.pop(name, None)
            self._shards.pop(name, None)
            self._common.pop(name, None)
        self._derivations.update(derivations)
        self._common.update(common or {})
        threads.current.set(self._threads)
        results: dict[int, Any] = {}

        def work(index: int) -> None:
            results[index] = self._call(tasks[index])

        error = None
        try:
            if tasks and isinstance(tasks[0][1], bytes):  # items; a shard's task has all threads
                threads.map(work, range(len(tasks)))
            else:
                for index in range(len(tasks)):
                    work(index)
        except Exception as raised:
            error = _portable(raised)
        return pack(([results[i] for i in takewhile(results.__contains__, count())], error))

    def _call(self, task: Task, *common: Any) -> Any:
        call, source = task
        function, args, kwargs, is_from_python = pickle.loads(call)
        messages.in_python.set(is_from_python)
        first = pickle.loads(source) if isinstance(source, bytes) else self._shard(source)
        return function(first, *common, *args, **kwargs)

    def _shard(self, name: ShardId) -> Any:
        if name not in self._shards:
            common = ray.get(self._common[name]) if name in self._common else ()
            self._shards[name] = self._call(self._derivations[name], *common)
        return self._shards[name]


@ray.remote(num_cpus=0, max_retries=0)
def end_process(pid: int) -> None:
    """End a frozen actor, which cannot obey `ray.kill`, to free its CPU and its memory."""
    with suppress(ProcessLookupError):
        os.kill(pid, signal.SIGKILL)


def _portable(error: Exception) -> Exception:
    """The error in a form that survives pickling, which drops the traceback."""
    trace = "".join(traceback.format_exception(error))
    try:
        pickle.loads(pack(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(error, SprankError):
        error.add_note(f"On a worker:\n{trace}")
    return error
