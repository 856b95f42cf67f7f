"""In a notebook, work shows its progress without being asked."""

import multiprocessing
import sys
import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from typing import Any, TypeVar, cast

from fastorch.kernels.runtime import announce_compiling

Function = TypeVar("Function", bound=Callable[..., Any])


class _Own(threading.local):
    busy = False


_OWN = _Own()


def _in_a_cell() -> bool:
    """False on the threads and in the processes that a cell starts, whose bars would collide."""
    find_shell = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return (
        find_shell is not None
        and hasattr(find_shell(), "kernel")
        and threading.current_thread() is threading.main_thread()
        and multiprocessing.parent_process() is None
    )


def watched(function: Function) -> Function:
    """For a function with the keyword `progress`. In a notebook that is True unless it is given,
    and also tells of compiling. What the function calls in turn behaves as in a script.
    """

    @wraps(function)
    def watching(*arguments: Any, **options: Any) -> Any:
        if _OWN.busy or not _in_a_cell():
            return function(*arguments, **options)
        try:
            _OWN.busy = True
            with announce_compiling() if options.setdefault("progress", True) else nullcontext():
                return function(*arguments, **options)
        finally:
            _OWN.busy = False

    return cast(Function, watching)
