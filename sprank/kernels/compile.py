"""The one way in which kernels are compiled and cached.

Compiled code counts no references, which would cost more than a small query's arithmetic. So it
cannot allocate, and its caller brings the memory. The exception is an `allocating_inline`.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import caching, serialize

from sprank.kernels import forks  # noqa: F401 (it makes a fork wait for a compilation)
from sprank.kernels.pipeline import FragmentCompiler, KernelCompiler

F = TypeVar("F", bound=Callable[..., Any])

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
_VERSION = hashlib.sha256(_SOURCES).hexdigest()[:8]
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's cache, in which whatever cannot be read or written is a miss.

    An entry has a checksum, since damaged machine code would be run. It also has its key, since
    two processes that compile at once can give one file to different signatures.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        key = self._index_key(sig, target_context.codegen())
        try:
            if entry := self._cache_file.load(key):
                digest, content = entry
                if digest == hashlib.sha256(content).digest():
                    own_key, compiled = pickle.loads(content)
                    return self._impl.rebuild(target_context, compiled) if own_key == key else None
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if self._impl.check_cachable(data):
            key = self._index_key(sig, data.codegen)
            content = serialize.dumps((key, self._impl.reduce(data)))
            with suppress(Exception):  # saving reads the index too
                self._impl.locator.ensure_cache_path()
                self._cache_file.save(key, (hashlib.sha256(content).digest(), content))


class _AnyAccess:
    def ensure_cache_path(self) -> None:
        """Where Numba would give up a folder that it cannot write."""


class _Chosen(_AnyAccess, caching.UserProvidedCacheLocator): ...  # type: ignore[misc]


class _InTree(_AnyAccess, caching.InTreeCacheLocator): ...  # type: ignore[misc]


class _Lookup(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Chosen, _InTree, *caching.CompileResultCacheImpl._locator_classes)


class _Installed(_Cache):
    """First reads what was compiled ahead of time: in NUMBA_CACHE_DIR, or else beside the source.

    That folder may be read-only. What it lacks is cached in the first that can be written, if any.
    """

    _impl_class = _Lookup

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._writable = caching.NullCache()
        with suppress(RuntimeError):
            self._writable = _Cache(function)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = super().load_overload(sig, target_context)
        return found or self._writable.load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        self._writable.save_overload(sig, data)


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    # Numba checks only the function's own file, and would miss a change in what it calls.
    function.__qualname__ += f"_{_VERSION}"
    compiled = numba.njit(function, nogil=True, pipeline_class=KernelCompiler, **_OPTIONS)
    with suppress(RuntimeError):  # no source file: compile in each process
        compiled._cache = _Installed(function)
    return compiled


def inline(function: F, **options: Any) -> F:
    """Compile a function for kernels to call."""
    options = {"pipeline_class": FragmentCompiler} | options
    return numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS | options)


def allocating_inline(function: F) -> F:
    """`inline`, with arrays of its own. It must not return one, nor get one back from a call."""
    return inline(function, _nrt=True)


def summing_inline(function: F) -> F:
    """`inline`, with sums that may be regrouped for SIMD, in one fixed way on one kind of CPU.

    A loop that sums must not also store: its grouping could then depend on where the arrays lie.
    """
    return inline(function, fastmath={"reassoc", "nsz", "contract"})
