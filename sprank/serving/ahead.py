"""Find kernels that were compiled ahead of time, where Numba ignores a folder it cannot write."""

from typing import Any

from numba.core import caching

from sprank.walk.compile import _Cache


class _Chosen(caching.UserProvidedCacheLocator):  # type: ignore[misc]
    def ensure_cache_path(self) -> None:
        pass


class _InTree(caching.InTreeCacheLocator):  # type: ignore[misc]
    def ensure_cache_path(self) -> None:
        pass


class _Lookup(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = [_Chosen, _InTree, *caching.CompileResultCacheImpl._locator_classes]


class _Installed(_Cache):
    """Reads NUMBA_CACHE_DIR, or else the package's own folder, before the usual cache."""

    _impl_class = _Lookup

    def __init__(self, kernel: Any) -> None:
        super().__init__(kernel.py_func)
        self._usual = kernel._cache

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        found = super().load_overload(sig, target_context)
        return found or self._usual.load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        self._usual.save_overload(sig, data)


def look_in_the_install(*kernels: Any) -> None:
    for kernel in kernels:
        if hasattr(kernel, "py_func"):  # not under NUMBA_DISABLE_JIT
            kernel._cache = _Installed(kernel)
