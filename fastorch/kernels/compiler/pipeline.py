"""Numba's compiler pipeline, with lighter typing, lowering and linking."""

from typing import Any, ClassVar

from numba.core.compiler import Compiler
from numba.core.typed_passes import NativeLowering, NopythonRewrites

from fastorch.kernels.compiler.linking import EntryLibrary, RoutineLibrary
from fastorch.kernels.compiler.lowering import LeanLowering, is_counted


class _Typing:
    """A typing context that resolves each call signature once, and not at every use."""

    _known: ClassVar[dict[Any, Any]] = {}

    def __init__(self, context: Any, counting: bool) -> None:
        self._context, self._counting = context, counting

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        key = function, tuple(arguments), tuple(dict(keywords).items()), self._counting
        if key in self._known:
            return self._known[key]
        found = self._context.resolve_function_type(function, arguments, keywords)
        precise = found and all(
            value_type.is_precise() for value_type in (*arguments, found.return_type)
        )
        # Resolving also picks the callee's counted or uncounted form, which an array result needs.
        if precise and not is_counted(found.return_type):
            self._known[key] = found
        return found


class _Pipeline(Compiler):
    library: ClassVar[Any]

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.typingctx = _Typing(state.typingctx, state.flags.nrt)
        state.library = self.library(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        (manager,) = super().define_pipelines()
        manager.passes = [
            (LeanLowering if step is NativeLowering else step, description)
            for step, description in manager.passes
            if step is not NopythonRewrites  # fuses arithmetic on whole arrays; kernels use loops
        ]
        manager.finalize()
        return [manager]


class ForEntry(_Pipeline):
    """The pipeline for a kernel that Python calls."""

    library = EntryLibrary


class ForRoutine(_Pipeline):
    """The pipeline for a routine, which gets no machine code of its own."""

    library = RoutineLibrary
