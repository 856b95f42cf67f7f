"""Decorators that compile kernels once, and the loop that runs them on threads."""

import hashlib
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from numba.core import config, event
from numba.extending import overload, register_jitable

from fastorch.kernels.calling import code_for
from fastorch.kernels.compiler import ENTRY_PIPELINE, ROUTINE_PIPELINE
from fastorch.kernels.compiler.kernel import COMPILING, OPTIONS, Kernel
from fastorch.kernels.progress import Listener

Function = TypeVar("Function", bound=Callable[..., Any])
_ROUTINE_OPTIONS: Any = OPTIONS | {"pipeline_class": ROUTINE_PIPELINE}
_VARIANTS: dict[Any, dict[type, Any]] = {}
_SPAN_SECONDS = 0.25
"""The target duration of one call. Compiled code ignores Ctrl-C, which may thus wait this long."""
_MAX_GROWTH = 16
"""The largest factor by which a span may exceed the previous one, whose items may have been easy.
"""


def _source_digest(function: Callable[..., None]) -> str:
    """Return a hash of the sources that a kernel may use: its own folder and the shared ones."""
    here = Path(__file__).parent
    folders = {here, here / "compiler", Path(function.__code__.co_filename).parent}
    sources = sorted(path for folder in folders for path in folder.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def entry(function: Callable[..., None]) -> Callable[..., None]:
    """Declare a kernel that Python calls. It is compiled on first use and cached on disk."""
    # Numba watches only the kernel's own file. A hash in the name makes other files count too.
    suffix = ENTRY_PIPELINE.__name__ + "_checked" * bool(config.BOUNDSCHECK)  # type: ignore[attr-defined]
    function.__qualname__ += f"_{_source_digest(function)}_{suffix}"
    return Kernel(function)


class _Announcer(event.Listener):
    announced = False

    def on_start(self, started: Any) -> None:
        if not self.announced and isinstance(started.data["dispatcher"], Kernel):
            self.announced = True
            print("compiling for this processor; under a minute, once only", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


def announce_compiling() -> AbstractContextManager[Any]:
    """Return a context in which the first compilation is announced on standard error."""
    return event.install_listener("numba:compile", _Announcer())


class _Stopwatch(event.Listener, threading.local):
    """Measures how long each thread has spent compiling kernels or loading them from the cache."""

    depth, began, total = 0, 0.0, 0.0

    def on_start(self, _: Any) -> None:
        self.began, self.depth = self.began if self.depth else time.perf_counter(), self.depth + 1

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        self.total += 0 if self.depth else time.perf_counter() - self.began


_COMPILING = _Stopwatch()
event.register(COMPILING, _COMPILING)


def clock() -> float:
    """Return seconds on a clock that pauses while fastorch's kernels compile.

    It keeps running while Numba compiles the user's own functions.
    """
    return time.perf_counter() - _COMPILING.total


def routine(function: Function) -> Function:
    """Declare a function that only kernels call."""
    return register_jitable(**_ROUTINE_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """Declare a routine that is always inlined, because a call would cost more than its work."""
    return register_jitable(**_ROUTINE_OPTIONS, forceinline=True)(function)


def adaptable(function: Function) -> Function:
    """Declare a routine that `instead_of` may replace, depending on its arguments' types.

    The choice is made at compile time, so it costs nothing at run time.
    """
    variants = _VARIANTS[function] = {}

    def choose(*argument_types: Any) -> Any:
        return next(
            (variant for key, variant in variants.items() if _contains(argument_types, key)),
            function,
        )

    overload(function, jit_options=_ROUTINE_OPTIONS, inline="never", strict=False)(choose)
    return function


def instead_of(usual: Callable[..., Any], key: type) -> Callable[[Function], Function]:
    """Declare the replacement of `usual` where an argument is or contains the named tuple `key`."""
    return lambda function: _VARIANTS[usual].setdefault(key, function)


def _contains(argument_types: Any, key: type) -> bool:
    return any(
        getattr(argument_type, "instance_class", None) is key
        or _contains(getattr(argument_type, "types", ()), key)
        for argument_type in argument_types
    )


def uncounted(function: Function) -> Function:
    """Declare a routine without reference counting, which would cost more than its work.

    Such a routine cannot allocate.
    """
    return register_jitable(**_ROUTINE_OPTIONS, _nrt=False)(function)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the thread pool of `process`. A fork inherits no threads, so each has its own.

    Threads are kept because starting one beside torch's busy-waiting threads takes milliseconds.
    """
    return ThreadPoolExecutor(os.cpu_count(), "fastorch")


def run_in_spans(
    kernel: Any,
    arguments: Callable[[], tuple[Any, ...]],
    count: int,
    threads: int,
    min_span: int,
    listener: Listener | None = None,
) -> None:
    """Cover range(count) with calls `kernel(*arguments(), begin, end)` of an `entry`.

    Each thread calls `arguments` once, to get its own working memory. A thread takes the next span
    when it is free, which balances the load. Spans have at least `min_span` items and are sized by
    time, which lets Ctrl-C through, so no item's result may depend on its span. Plain threads,
    unlike Numba's pool, are safe under fork and under concurrent callers. The calling thread
    reports the number of further items done to `listener`.
    """
    if not count:
        return
    first = arguments()
    call = code_for(kernel, first)
    if count <= min_span:
        call(*first, 0, count)
        if listener:
            listener(count)
        return
    max_span, taken, lock = -(-count // (8 * threads)), 0, threading.Lock()

    def take(size: int) -> tuple[int, int]:
        nonlocal taken
        with lock:
            if threads > 1:  # the last spans shrink, so that the threads end together
                size = min(size, max(min_span, (count - taken) // (2 * threads)))
            begin, taken = taken, min(taken + size, count)
            return begin, taken

    def drain(thread_arguments: tuple[Any, ...] | None) -> None:
        nonlocal taken
        try:
            size, reported, report = min_span, 0, thread_arguments and listener
            thread_arguments = thread_arguments or arguments()
            while (span := take(size))[0] < count:
                began = time.perf_counter()
                call(*thread_arguments, *span)
                growth = min(_SPAN_SECONDS / (time.perf_counter() - began + 1e-9), _MAX_GROWTH)
                size = max(min_span, min(int(size * growth), max_span))
                if report:
                    report(span[1] - reported)
                    reported = span[1]
        finally:
            with lock:  # after Ctrl-C or an error, the other threads must find nothing left
                taken = count

    spans = -(-count // min_span)
    helpers = [_pool(os.getpid()).submit(drain, None) for _ in range(min(threads, spans) - 1)]
    drain(first)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
