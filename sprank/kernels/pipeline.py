"""Numba's pipeline, less the work that these kernels do not need."""

import logging
from collections import Counter
from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import Any

from numba.core import codegen, compiler, compiler_machinery, ir, lowering, typed_passes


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
class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name, lowering_class = "sprank_lowering", _Lower


_HELPERS: dict[Any, Any] = {}
"""Numba's own helpers, as compiled with the kernels' options. Other code must not be given them."""


@cache
def _say_once() -> None:
    """Why nothing seems to happen."""
    logging.getLogger("sprank").info("Compiling kernels; they are cached for next time.")


class KernelCompiler(compiler.Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        [pipeline] = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, func: Callable[..., Any]) -> Any:
        _say_once()
        self.state.targetctx.cached_internal_func = _HELPERS  # on a copy of the shared context
        return super().compile_extra(func)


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


class FragmentCompiler(KernelCompiler):
    def compile_extra(self, func: Callable[..., Any]) -> Any:
        self.state.library = _Fragment(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)
