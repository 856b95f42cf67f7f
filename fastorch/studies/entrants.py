"""What a study compares: methods, bounds, and solvers of the user's own."""

import functools
import hashlib
import inspect
import sys
import types
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from fastorch.bounds.approximations import approximation
from fastorch.bounds.upper import upper_bound
from fastorch.errors import check_choice, check_integer
from fastorch.io.config import as_record, check_table
from fastorch.io.text import read_text
from fastorch.learning.checkpoint import load_predictor, weights_digest
from fastorch.learning.network import Predictor
from fastorch.model.setting import RANDOM_ONLY, Setting
from fastorch.solvers import registry

FORMULAS: dict[str, Callable[..., Any]] = {
    "upper-bound": upper_bound,
    "approximation": approximation,
}
BLOCK = 1000
"""Channels are drawn in blocks of this many, so that they do not depend on any chunk's size."""


@dataclass(frozen=True)
class Entrant:
    """One curve. It holds all that it needs, so a worker reads no file."""

    label: str
    method: str | Callable[..., Any]
    options: dict[str, Any]
    setting: dict[str, Any]
    """Changes to the arrays, the power or the errors, for this entrant alone."""
    draws: int
    chunk: int

    @property
    def is_formula(self) -> bool:
        return isinstance(self.method, str) and self.method in FORMULAS

    def record(self) -> dict[str, Any]:
        return as_record(
            vars(self) | {"method": _identity(self.method), "options": _identity(self.options)}
        )


class FileSolver:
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


def _import_solver(target: str, folder: Path) -> Callable[..., Any]:
    where, _, name = target.rpartition(":")
    try:
        solver = (
            FileSolver(folder / where, name)
            if where.endswith(".py")
            else getattr(import_module(where), name)
        )
        inspect.signature(solver._function() if isinstance(solver, FileSolver) else solver)
    except Exception as error:  # the user's module may raise anything
        raise ValueError(f"cannot load the solver {target!r}: {error}") from error
    return solver


def _identity(value: Any, depth: int = 0) -> Any:
    """What tells one solver or option from another, in a form that JSON keeps."""
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, Predictor):
        return weights_digest(value)
    if isinstance(value, FileSolver):
        return [value.__name__, hashlib.sha256(value.text.encode()).hexdigest()]
    if hasattr(value, "tolist"):
        return hashlib.sha256(repr(value.tolist()).encode()).hexdigest()
    if depth > 6:
        return type(value).__name__
    if isinstance(value, Mapping):
        return {str(key): _identity(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_identity(item, depth + 1) for item in value]
    if isinstance(value, functools.partial):
        return _identity([value.func, value.args, value.keywords], depth + 1)
    if isinstance(value, types.CodeType):
        return _identity(
            [value.co_name, value.co_code.hex(), value.co_names, value.co_consts], depth
        )
    if isinstance(value, types.FunctionType):
        # Containers that a function closes over are often its own scratch space, so only plain
        # values count.
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        held += [value.__globals__.get(name) for name in value.__code__.co_names]
        plain = [item for item in held if isinstance(item, str | int | float)]
        parts = _identity([value.__code__, value.__defaults__, value.__kwdefaults__, plain], depth)
        return [value.__name__, hashlib.sha256(repr(parts).encode()).hexdigest()]
    if hasattr(value, "state_dict"):
        return _identity(value.state_dict(), depth + 1)
    return [type(value).__name__, _identity(getattr(value, "__dict__", None), depth + 2)]


def read_entrant(entry: Any, folder: Path, draws: int, chunk: int | None) -> Entrant:
    """From a name, a function, or a table with `method` and options."""
    options = dict(entry) if isinstance(entry, Mapping) else {"method": entry}
    if "method" not in options:
        raise ValueError(
            f"each entry of methods needs the key method; this has {', '.join(options)}"
        )
    method = options.pop("method")
    if isinstance(method, str) and ":" in method:
        method = _import_solver(method, folder)
    elif not callable(method):
        check_choice("method", method, [*registry.METHODS, *FORMULAS])
    setting = check_table("a method's setting", options.pop("setting", {}), Setting)
    if fixed := [key for key in RANDOM_ONLY if key in setting]:
        raise ValueError(f"a method's setting cannot change {fixed[0]}: all see the same draws")
    own_draws = min(draws, check_integer("draws", options.pop("draws", draws)))
    own_chunk, label = options.pop("chunk", chunk), options.pop("label", None)
    if label is None:
        shown = [
            f"{k}={v}" for k, v in (options | setting).items() if isinstance(v, str | int | float)
        ]
        label = registry.name_of(method) + (f" ({', '.join(shown)})" if shown else "")
    if not isinstance(label, str) or not label.strip():
        raise ValueError(f"label must be text, not {label!r}")
    if isinstance(method, str) and method in FORMULAS:
        check_table(method, options, ["kind"])
    else:
        registry.check_options(method, options)
        if "seed" in options:
            raise ValueError("seed belongs to the study, not to one method")
    if method == "predictor" and not isinstance(model := options.get("model"), Predictor):
        beside = isinstance(model, str) and (folder / model).exists()
        options["model"] = load_predictor(folder / str(model) if beside else model)
    size = (
        _default_chunk(method, options) if own_chunk is None else check_integer("chunk", own_chunk)
    )
    return Entrant(label, method, options, setting, own_draws, min(size, BLOCK))


def _default_chunk(method: Any, options: dict[str, Any]) -> int:
    """Large enough to be efficient, and small enough that little is lost to an interruption."""
    if method == "penalty-mm" and options.get("backend") != "torch":
        return 4
    own = None if callable(method) else registry.METHODS.get(method)
    most = 250 if callable(method) else (own and own.chunk) or BLOCK
    return max(size for size in range(1, BLOCK + 1) if BLOCK % size == 0 and size <= most)
