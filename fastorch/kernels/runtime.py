"""Compiling kernels once, and running them on threads."""

import hashlib
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from numba.core import event
from numba.extending import overload, register_jitable

from fastorch.kernels.calling import code_for
from fastorch.kernels.compiler import ROUTINE_PIPELINE
from fastorch.kernels.compiler.kernel import OPTIONS, Kernel

Function = TypeVar("Function", bound=Callable[..., Any])
_ROUTINE_OPTIONS: Any = OPTIONS | {"pipeline_class": ROUTINE_PIPELINE}
_VARIANTS: dict[Any, dict[type, Any]] = {}


def _source_digest(function: Callable[..., None]) -> str:
    """Of the files that a kernel may use: those of its own folder, and the shared ones here."""
    here = Path(__file__).parent
    folders = {here, here / "compiler", Path(function.__code__.co_filename).parent}
    sources = sorted(path for folder in folders for path in folder.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def entry(function: Callable[..., None]) -> Callable[..., None]:
    """A kernel that Python calls: compiled on first use and cached on disk.

    Numba caches beside the source, or in the user's cache folder if that is read-only.
    """
    # Numba watches only the kernel's own file. The name makes a change to any other count too.
    function.__qualname__ += f"_{_source_digest(function)}"
    return Kernel(function)


class _Announcer(event.Listener):
    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            print("compiling for this processor; under a minute, once only", file=sys.stderr)

    def on_end(self, _: Any) -> None:
        pass


def announce_compiling() -> AbstractContextManager[Any]:
    """Within this, say on standard error why the first run is slow."""
    return event.install_listener("numba:compile", _Announcer())


class _Stopwatch(event.Listener, threading.local):
    """How long each thread has been in Numba's compiler, or loading from its cache."""

    depth, began, total = 0, 0.0, 0.0

    def on_start(self, _: Any) -> None:
        self.began, self.depth = self.began if self.depth else time.perf_counter(), self.depth + 1

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        self.total += 0 if self.depth else time.perf_counter() - self.began


_COMPILING = _Stopwatch()
event.register("numba:compiler_lock", _COMPILING)


def clock() -> float:
    """Seconds on a clock that stands still while kernels compile."""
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
    kernel: Any, arguments: Callable[[], tuple[Any, ...]], count: int, threads: int, least: int
) -> None:
    """Cover range(count) with calls `kernel(*own, begin, end)` of an `entry`.

    Each thread calls `arguments` once for its `own`. Threads take the next span when free, which
    balances the load and lets Ctrl-C through. Plain threads, unlike Numba's pool, are safe under
    fork and under concurrent callers.
    """
    if not count:
        return
    first = arguments()
    call = code_for(kernel, first)
    if count <= least:
        call(*first, 0, count)
        return
    size = max(least, -(-count // (8 * threads)))
    spans = deque((begin, min(begin + size, count)) for begin in range(0, count, size))

    def drain(own: tuple[Any, ...] | None) -> None:
        try:
            own = own or arguments()
            while True:
                try:
                    span = spans.popleft()
                except IndexError:
                    return
                call(*own, *span)
        finally:
            spans.clear()

    helpers = [_pool(os.getpid()).submit(drain, None) for _ in range(min(threads, len(spans)) - 1)]
    drain(first)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
