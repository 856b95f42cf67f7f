"""Collecting a task's warnings, while other tasks may run on other threads of the process."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from fastorch.errors import FastorchWarning

_LOCK, _CATCHING = threading.Lock(), ExitStack()
_CAUGHT: dict[int, list[Warning]] = {}
"""Each thread's warnings. Python's filters are process-wide, so the first thread sets them."""


def _record(message: Any, *_: Any, **__: Any) -> None:
    """Add a warning to its thread's list.

    A warning from a thread that a solver started can be attributed only while there is one task.
    """
    lists = dict(_CAUGHT)
    fallback = next(iter(lists.values())) if len(lists) == 1 else []
    lists.get(threading.get_ident(), fallback).append(message)


@contextmanager
def collected() -> Iterator[list[Warning]]:
    """Yield a list that collects this thread's warnings, which are then not shown."""
    thread, caught = threading.get_ident(), list[Warning]()
    with _LOCK:
        if not _CAUGHT:
            _CATCHING.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always", FastorchWarning)
            warnings.showwarning = _record
        outer, _CAUGHT[thread] = _CAUGHT.get(thread), caught
    try:
        yield caught
    finally:
        with _LOCK:
            if outer is None:
                del _CAUGHT[thread]
            else:
                _CAUGHT[thread] = outer
            if not _CAUGHT:
                _CATCHING.close()
