"""Loading the user's function or class, named in a configuration or on the command line."""

import functools
import hashlib
import inspect
import sys
import types
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from fastorch.io.text import read_text
from fastorch.objectives.base import Objective


class FileFunction:
    """A function in a Python file. The text travels with it to workers that cannot see the file."""

    def __init__(self, file: Path, name: str) -> None:
        self.text, self._file, self.__name__ = read_text(file), str(file), name

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self._function())

    def _function(self) -> Callable[..., Any]:
        return getattr(_run_module(self.text, self._file), self.__name__)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._function()(*arguments, **options)


@functools.cache
def _run_module(text: str, file: str) -> types.ModuleType:
    module = types.ModuleType(f"fastorch_solver_{hashlib.sha256(text.encode()).hexdigest()[:12]}")
    module.__file__, sys.modules[module.__name__] = file, module
    exec(compile(text, file, "exec"), vars(module))
    return module


def loaded(function: Any) -> Any:
    """Return the function or class that a `FileFunction` names. Anything else is unchanged."""
    return function._function() if isinstance(function, FileFunction) else function


def import_function(what: str, target: str, folder: Path) -> Callable[..., Any]:
    """Load the `target` "file.py:function" or "module:function". `what` names it in errors."""
    where, _, name = target.rpartition(":")
    try:
        function = (
            FileFunction(folder / where, name)
            if where.endswith(".py")
            else getattr(import_module(where), name)
        )
        if not isinstance(loaded(function), Objective):
            inspect.signature(loaded(function))
    except Exception as error:  # the user's module may raise anything
        raise ValueError(f"cannot load the {what} {target!r}: {error}") from error
    return function
