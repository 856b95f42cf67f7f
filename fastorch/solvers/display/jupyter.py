"""Progress bars that are on by default in a notebook."""

import multiprocessing
import sys
import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from typing import Any, TypeVar, cast

from fastorch.kernels.runtime import announce_compiling

Function = TypeVar("Function", bound=Callable[..., Any])


class _ThreadState(threading.local):
    busy = False


_STATE = _ThreadState()


def _in_a_cell() -> bool:
    """Whether a notebook's main thread is running. Bars from its other workers would collide."""
    find_shell = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return (
        find_shell is not None
        and hasattr(find_shell(), "kernel")
        and threading.current_thread() is threading.main_thread()
        and multiprocessing.parent_process() is None
    )


def watched(function: Function) -> Function:
    """Decorate a function so that its keyword `progress` defaults to True in a notebook.

    Compiling is then announced too. Nested calls behave as they do in a script.
    """

    @wraps(function)
    def watching(*arguments: Any, **options: Any) -> Any:
        if _STATE.busy or not _in_a_cell():
            return function(*arguments, **options)
        try:
            _STATE.busy = True
            with announce_compiling() if options.setdefault("progress", True) else nullcontext():
                return function(*arguments, **options)
        finally:
            _STATE.busy = False

    return cast(Function, watching)
