"""The one way in which kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_VERSION = hashlib.sha256(_SOURCES).hexdigest()[:8]


def kernel(function: F) -> F:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    # Numba checks only the function's own file, and would miss a change in what it calls.
    function.__qualname__ += f"_{_VERSION}"
    compiled = numba.njit(function, nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    with suppress(RuntimeError):  # no writable folder: compile in each process
        compiled.enable_caching()
    return cast(F, compiled)


def part(function: F) -> F:
    """Compile a function for kernels to call. It counts no references, which is faster.

    It must therefore neither allocate nor return an array.
    """
    return cast(F, _inner(function, _nrt=False))


def allocating_part(function: F) -> F:
    """A part that allocates or returns arrays."""
    return cast(F, _inner(function, _nrt=True))


def summing_part(function: F) -> F:
    """A part whose sums may be regrouped to use SIMD. The grouping is fixed on one kind of CPU."""
    return cast(F, _inner(function, _nrt=False, fastmath={"reassoc", "nsz", "contract"}))


def _inner(function: F, **options: Any) -> Any:
    return numba.njit(
        function, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, **options
    )
