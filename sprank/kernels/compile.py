"""The one way in which kernels are compiled and cached.

Compiled code counts no references, which would cost more than a small query's arithmetic. So it
cannot allocate, and its caller brings the memory. The exception is an `allocating_inline`.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar

import numba

from sprank.kernels import forks

F = TypeVar("F", bound=Callable[..., Any])

_numba: Any
try:
    import sprank.kernels.numba_internals as _numba
except (ImportError, AttributeError):  # plain Numba
    _numba = SimpleNamespace(KERNEL_OPTIONS={}, INLINE_OPTIONS={}, ALLOCATING_OPTIONS={})
    _numba.COMPILER_LOCKS, _numba.enable_caching = (), lambda compiled: compiled.enable_caching()
forks.compiler_locks[:] = _numba.COMPILER_LOCKS

_HERE = Path(__file__).parent
_SOURCES = *sorted(_HERE.rglob("*.py")), *_HERE.parent.glob("losses.py")
_VERSION = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:8]


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    # Numba checks only the function's own file, and would miss a change in what it calls.
    function.__qualname__ += f"_{_VERSION}"
    compiled = numba.njit(function, nogil=True, error_model="numpy", **_numba.KERNEL_OPTIONS)
    with suppress(RuntimeError):  # no source file: compile in each process
        _numba.enable_caching(compiled)
    return compiled


def inline(function: F, options: dict[str, Any] = _numba.INLINE_OPTIONS) -> F:
    """Compile a function for kernels to call."""
    return numba.njit(function, forceinline=True, error_model="numpy", **options)


def allocating_inline(function: F) -> F:
    """`inline`, with arrays of its own. It must not return one, nor get one back from a call."""
    return inline(function, _numba.ALLOCATING_OPTIONS)


def summing_inline(function: F) -> F:
    """`inline`, with sums that may be regrouped for SIMD, in one fixed way on one kind of CPU.

    A loop that sums must not also store: its grouping could then depend on where the arrays lie.
    """
    return inline(function, _numba.INLINE_OPTIONS | {"fastmath": {"reassoc", "nsz", "contract"}})
