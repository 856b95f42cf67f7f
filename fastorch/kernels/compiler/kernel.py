"""A kernel that compiles on first use, and survives Ctrl-C or a fork while it does."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from numba.core import config, event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from fastorch.kernels.compiler import ENTRY_PIPELINE
from fastorch.kernels.compiler.cache import SafeCache
from fastorch.kernels.garbage import collector_paused

OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
"""The Numba options of all kernels and routines."""
COMPILING = "fastorch:compile"
"""The event that lasts while a kernel compiles, loads, or waits for the compiler's lock."""

# A child would inherit the lock without the thread that holds it, so a fork waits for the lock.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


class _DeferredInterrupt(event.Listener):
    """Defers Ctrl-C until the compiler is between two passes.

    LLVM calls back into Python, where an exception is printed and lost, and leaves half a kernel.
    """

    def __init__(self, handler: Callable[..., Any]) -> None:
        self.handler = handler
        self.pending: list[tuple[Any, ...]] = []

    def defer(self, *details: Any) -> None:
        self.pending = [details]

    def deliver(self) -> None:
        if self.pending and threading.current_thread() is threading.main_thread():
            self.handler(*self.pending.pop())

    def on_start(self, _: Any) -> None:
        self.deliver()

    def on_end(self, ended: Any) -> None:
        if ended.kind == "fastorch:optimise":  # machine code comes next, and takes as long
            self.deliver()


@contextmanager
def _interrupts_between_passes() -> Iterator[None]:
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    interrupt = _DeferredInterrupt(handler)
    signal.signal(signal.SIGINT, interrupt.defer)
    try:
        with (
            event.install_listener("numba:run_pass", interrupt),
            event.install_listener("fastorch:optimise", interrupt),
        ):
            yield
    finally:
        signal.signal(signal.SIGINT, handler)
        interrupt.deliver()


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Override NUMBA_DISABLE_JIT while a kernel compiles, because lanes cannot run as Python.

    The setting still applies to the user's own code.
    """
    disabled, config.DISABLE_JIT = config.DISABLE_JIT, 0  # type: ignore[attr-defined]
    try:
        yield
    finally:
        config.DISABLE_JIT = disabled  # type: ignore[attr-defined]


class Kernel(CPUDispatcher):
    """A Numba dispatcher that releases the GIL, and uses fastorch's pipeline and cache."""

    def __init__(self, function: Callable[..., None]) -> None:
        options = OPTIONS | {"nopython": True, "nogil": True}
        super().__init__(function, targetoptions=options, pipeline_class=ENTRY_PIPELINE)
        with suppress(RuntimeError):  # no folder can be written, so each process compiles
            self._cache = SafeCache(function)

    def compile(self, signature: Any) -> Any:
        """Return the machine code for these argument types, compiling or loading it if needed."""
        if ready := self.overloads.get(signature):
            return ready.entry_point
        with (
            event.trigger_event(COMPILING),
            global_compiler_lock,
            _interrupts_between_passes(),
            collector_paused(),
            _jit_enabled(),
        ):
            return super().compile(signature)
