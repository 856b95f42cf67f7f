"""Optimise each kernel once, together with all the routines that it calls.

Numba optimises each function with all its callees, and turns the result into machine code. A
routine is never called from Python, so both steps are wasted on it, at every level of calls.
"""

from types import SimpleNamespace
from typing import Any

from llvmlite import binding
from numba.core import event
from numba.core.codegen import JITCodeLibrary


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class RoutineLibrary(_Library):
    """Holds a routine's unoptimised code, and the list of its callees."""

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        """A stub, because without machine code the Python environment has nowhere to go."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class EntryLibrary(_Library):
    """Links a kernel with all its routines, and optimises them together."""

    _linking_libraries: list[Any]

    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":  # it only unpacks Python's arguments
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)

    def finalize(self) -> None:
        # The linker drops what nothing calls yet, so callers go before all that they call.
        callees_first: dict[Any, None] = {}

        def visit(libraries: list[Any]) -> None:
            for library in libraries:
                if library not in callees_first:
                    visit(library._linking_libraries if isinstance(library, RoutineLibrary) else [])
                    callees_first[library] = None

        visit(self._linking_libraries)
        self._linking_libraries = list(reversed(callees_first))
        super().finalize()

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=2)
        # A loop over lanes fills the processor as it is. Unrolled, it only takes longer to compile.
        options.loop_unrolling, options.loop_vectorization = False, True
        options.slp_vectorization = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        with event.trigger_event("fastorch:optimise"):
            passes.run(self._final_module, builder)
