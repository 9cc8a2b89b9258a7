"""All that relies on Numba's private names: a shorter compilation, and a sturdier cache.

Importing this raises ImportError or AttributeError if Numba lacks one of them. `compile.py` then
falls back to plain Numba, which gives the same results.
"""

import hashlib
import logging
import pickle
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from types import SimpleNamespace
from typing import Any

from llvmlite.binding import ffi
from numba.core import caching, codegen, compiler, compiler_machinery, ir, lowering, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typed_passes import NativeLowering

COMPILER_LOCKS = global_compiler_lock._lock, ffi.lib._lock._lock


def _overriding(subclass: Any) -> Any:
    """Check that Numba still has each method that a subclass replaces."""
    for name, member in vars(subclass).items():
        if callable(member):
            getattr(subclass.__base__, name)
    return subclass


@_overriding
class _Lower(lowering.Lower):  # type: ignore[misc]
    """Numba copies a whole tuple of arrays from the stack at each use, for LLVM to undo.

    Code that counts references is left alone: it relies on a deleted variable's place being empty.
    """

    def _find_singly_assigned_variable(self) -> None:
        """What only the first block assigns, such as an argument, needs no place on the stack."""
        super()._find_singly_assigned_variable()
        if self.context.enable_nrt:
            return
        blocks = self.func_ir.blocks
        names = {at: [s.target.name for s in blocks[at].find_insts(ir.Assign)] for at in blocks}
        counts = Counter(name for own in names.values() for name in own)
        self._singly_assigned_vars |= {name for name in names[min(blocks)] if counts[name] == 1}

    def delvar(self, name: str) -> None:
        if self.context.enable_nrt:
            super().delvar(name)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):  # type: ignore[misc]
    _name, lowering_class = "sprank_lowering", _Lower


_HELPERS: dict[Any, Any] = {}
"""Numba's own helpers, as compiled with the kernels' options. Other code must not be given them."""


@cache
def _announce_compiling() -> None:
    logging.getLogger("sprank").info("Compiling kernels; they are cached for next time.")


@_overriding
class _KernelCompiler(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        [pipeline] = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if step is NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, func: Callable[..., Any]) -> Any:
        _announce_compiling()
        self.state.targetctx.cached_internal_func = _HELPERS  # on a copy of the shared context
        return super().compile_extra(func)


@_overriding
class _Fragment(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that only ever runs as part of a kernel, and so is optimised and assembled there.

    Numba would do both for each function, and again at every level of its callers.
    """

    codegen = SimpleNamespace(set_env=lambda *_: None)  # there is no machine code to point at it

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _FragmentCompiler(_KernelCompiler):
    def compile_extra(self, func: Callable[..., Any]) -> Any:
        self.state.library = _Fragment(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


_OPTIONS = {"no_cfunc_wrapper": True, "_nrt": False}
KERNEL_OPTIONS = _OPTIONS | {"pipeline_class": _KernelCompiler}
INLINE_OPTIONS = _OPTIONS | {"pipeline_class": _FragmentCompiler, "no_cpython_wrapper": True}
ALLOCATING_OPTIONS = INLINE_OPTIONS | {"_nrt": True}


@_overriding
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
        """Do nothing, where Numba would reject a folder that it cannot write."""


class _UserProvided(_AnyAccess, caching.UserProvidedCacheLocator): ...  # type: ignore[misc]


class _InTree(_AnyAccess, caching.InTreeCacheLocator): ...  # type: ignore[misc]


class _Lookup(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_UserProvided, _InTree, *caching.CompileResultCacheImpl._locator_classes)


class _InstalledCache(_Cache):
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


def enable_caching(dispatcher: Any) -> None:
    dispatcher._cache = _InstalledCache(dispatcher.py_func)
