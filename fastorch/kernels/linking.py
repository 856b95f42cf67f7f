"""Compiling a routine only as part of the kernels that call it.

Numba optimises each function together with all that it calls, and turns that into machine code. A
routine is never called from Python, so for it both are wasted, again at every level of calls: half
of the time to compile a kernel. This reaches into Numba, so it is used only with known versions.
"""

from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_KNOWN = ((0, 68),)


class _Library(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        """Without machine code there is no place for the function's Python environment."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class _Compiler(Compiler):
    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


ROUTINE_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
if numba.version_info[:2] in _KNOWN:
    ROUTINE_OPTIONS["pipeline_class"] = _Compiler
