"""Compiling kernels once, and running them on threads."""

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
"""Compiled code does not hear Ctrl-C, so this is how long that may wait."""
_GROWTH = 16
"""The most that a span outgrows the one before, whose items may have been the easy ones."""


def _source_digest(function: Callable[..., None]) -> str:
    """Of the files that a kernel may use: those of its own folder, and the shared ones here."""
    here = Path(__file__).parent
    folders = {here, here / "compiler", Path(function.__code__.co_filename).parent}
    sources = sorted(path for folder in folders for path in folder.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def entry(function: Callable[..., None]) -> Callable[..., None]:
    """A kernel that Python calls: compiled on first use and cached on disk."""
    # Numba watches only the kernel's own file. The name makes a change to any other count too.
    manner = ENTRY_PIPELINE.__name__ + "_checked" * bool(config.BOUNDSCHECK)  # type: ignore[attr-defined]
    function.__qualname__ += f"_{_source_digest(function)}_{manner}"
    return Kernel(function)


class _Announcer(event.Listener):
    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and isinstance(started.data["dispatcher"], Kernel):
            self.said = True
            print("compiling for this processor; under a minute, once only", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


def announce_compiling() -> AbstractContextManager[Any]:
    """Within this, say on standard error why the first run is slow."""
    return event.install_listener("numba:compile", _Announcer())


class _Stopwatch(event.Listener, threading.local):
    """How long each thread has been compiling our kernels, or loading them from the cache."""

    depth, began, total = 0, 0.0, 0.0

    def on_start(self, _: Any) -> None:
        self.began, self.depth = self.began if self.depth else time.perf_counter(), self.depth + 1

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        self.total += 0 if self.depth else time.perf_counter() - self.began


_COMPILING = _Stopwatch()
event.register(COMPILING, _COMPILING)


def clock() -> float:
    """Seconds on a clock that stands still while our kernels compile, but not a caller's own."""
    return time.perf_counter() - _COMPILING.total


def routine(function: Function) -> Function:
    """A function that only kernels call."""
    return register_jitable(**_ROUTINE_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """A routine so small that a call would cost more than its work."""
    return register_jitable(**_ROUTINE_OPTIONS, forceinline=True)(function)


def adaptable(function: Function) -> Function:
    """A routine that another may replace, by the types of its arguments: see `instead_of`.

    The choice is made while compiling, so neither costs the other anything.
    """
    variants = _VARIANTS[function] = {}

    def choose(*kinds: Any) -> Any:
        return next((own for key, own in variants.items() if _holds(kinds, key)), function)

    overload(function, jit_options=_ROUTINE_OPTIONS, inline="never", strict=False)(choose)
    return function


def instead_of(usual: Callable[..., Any], key: type) -> Callable[[Function], Function]:
    """The routine to call for `usual`, wherever an argument is or holds the named tuple `key`."""
    return lambda function: _VARIANTS[usual].setdefault(key, function)


def _holds(kinds: Any, key: type) -> bool:
    return any(
        getattr(kind, "instance_class", None) is key or _holds(getattr(kind, "types", ()), key)
        for kind in kinds
    )


def uncounted(function: Function) -> Function:
    """A routine that allocates nothing. Counting references to its arrays would outweigh it."""
    return register_jitable(**_ROUTINE_OPTIONS, _nrt=False)(function)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Starting a thread beside torch's busy-waiting ones takes milliseconds, so threads are kept.

    A forked process inherits no threads, so each process has its own pool.
    """
    return ThreadPoolExecutor(os.cpu_count(), "fastorch")


def share_out(
    kernel: Any,
    arguments: Callable[[], tuple[Any, ...]],
    count: int,
    threads: int,
    least: int,
    told: Listener | None = None,
) -> None:
    """Cover range(count) with calls `kernel(*own, begin, end)` of an `entry`.

    Each thread calls `arguments` once for its `own`. Threads take the next span when free, which
    balances the load. Spans are sized by time, from `least` items up, which lets Ctrl-C through; so
    no item's result may depend on its span. Plain threads, unlike Numba's pool, are safe under
    fork and under concurrent callers. The calling thread tells `told` of each advance.
    """
    if not count:
        return
    first = arguments()
    call = code_for(kernel, first)
    if count <= least:
        call(*first, 0, count)
        if told:
            told(count)
        return
    most, taken, turn = -(-count // (8 * threads)), 0, threading.Lock()

    def take(size: int) -> tuple[int, int]:
        nonlocal taken
        with turn:
            if threads > 1:  # the last spans shrink, so that the threads end together
                size = min(size, max(least, (count - taken) // (2 * threads)))
            begin, taken = taken, min(taken + size, count)
            return begin, taken

    def drain(own: tuple[Any, ...] | None) -> None:
        nonlocal taken
        try:
            size, said, tell = least, 0, own and told
            own = own or arguments()
            while (span := take(size))[0] < count:
                began = time.perf_counter()
                call(*own, *span)
                growth = min(_SPAN_SECONDS / (time.perf_counter() - began + 1e-9), _GROWTH)
                size = max(least, min(int(size * growth), most))
                if tell:
                    tell(span[1] - said)
                    said = span[1]
        finally:
            with turn:  # after Ctrl-C or an error, the other threads must find nothing left
                taken = count

    spans = -(-count // least)
    helpers = [_pool(os.getpid()).submit(drain, None) for _ in range(min(threads, spans) - 1)]
    drain(first)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
