"""Collecting a task's warnings, while other tasks may run on other threads of the process."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from fastorch.errors import FastorchWarning

_TURN, _CATCHING = threading.Lock(), ExitStack()
_LISTS: dict[int, list[Warning]] = {}
"""By thread. Python's filters belong to the process: the first to come sets them for all."""


def _sort(message: Any, *_: Any, **__: Any) -> None:
    """A thread that a solver started can be placed only while there is one task."""
    lists = dict(_LISTS)
    lone = next(iter(lists.values())) if len(lists) == 1 else []
    lists.get(threading.get_ident(), lone).append(message)


@contextmanager
def collected() -> Iterator[list[Warning]]:
    """The warnings that this thread gives within, which are not shown."""
    thread, caught = threading.get_ident(), list[Warning]()
    with _TURN:
        if not _LISTS:
            _CATCHING.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always", FastorchWarning)
            warnings.showwarning = _sort
        outer, _LISTS[thread] = _LISTS.get(thread), caught
    try:
        yield caught
    finally:
        with _TURN:
            if outer is None:
                del _LISTS[thread]
            else:
                _LISTS[thread] = outer
            if not _LISTS:
                _CATCHING.close()
