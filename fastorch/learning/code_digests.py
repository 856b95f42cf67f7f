"""Digests of the code of the user's networks, by which a resumed run notices an edit."""

import functools
import hashlib
import sys
import types
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

_LIBRARIES = ("torch", "fastorch")


def code_digest(model: nn.Module) -> str:
    """Return a digest of the plain methods of the user's classes in `model`. Comments do not count.

    Stored runs and studies hold this digest, so what it covers must stay as it is.
    """
    methods = (member for member in _members(model) if isinstance(member, types.FunctionType))
    parts = (part for method in methods for part in _code_parts(method.__code__))
    return hashlib.sha256(b"".join(parts)).hexdigest()


def full_code_digest(model: nn.Module) -> str:
    """Return a digest that also covers decorated methods, properties and default arguments."""
    seen: set[types.FunctionType] = set()
    parts = (part for member in _members(model) for part in _member_parts(member, seen))
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _members(model: nn.Module) -> Iterator[Any]:
    for kind in dict.fromkeys(k for module in model.modules() for k in type(module).__mro__):
        if kind.__module__.partition(".")[0] not in _LIBRARIES:
            yield from vars(kind).values()


def _code_parts(code: types.CodeType) -> Iterator[bytes]:
    yield code.co_code + repr(code.co_names).encode()
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _code_parts(constant)
        elif not isinstance(constant, frozenset):  # a set's order differs between processes
            yield repr(constant).encode()


def _member_parts(member: Any, seen: set[types.FunctionType]) -> Iterator[bytes]:
    """Yield the code and the defaults of a class's member, and of the functions that it wraps."""
    if isinstance(member, types.FunctionType):
        if member in seen:
            return
        seen.add(member)
        # `functools.wraps` copies `__module__`, so only the globals tell whose code a wrapper is.
        package = member.__globals__.get("__name__", "").partition(".")[0]
        if package not in _LIBRARIES and package not in sys.stdlib_module_names:
            yield from _code_parts(member.__code__)
            for default in (*(member.__defaults__ or ()), *(member.__kwdefaults__ or {}).values()):
                yield _default_text(default).encode()
    for function in _wrapped_by(member):
        yield from _member_parts(function, seen)


def _wrapped_by(member: Any) -> list[Any]:
    if isinstance(member, property):
        return [member.fget, member.fset, member.fdel]
    if isinstance(member, functools.cached_property | functools.partialmethod):
        return [member.func]
    if hasattr(member, "__wrapped__"):
        return [member.__wrapped__]
    if not isinstance(member, types.FunctionType):
        return []
    # A decorator that does without `functools.wraps` has the method among its free variables.
    cells = (cell for cell in member.__closure__ or () if cell != types.CellType())
    return [c.cell_contents for c in cells if isinstance(c.cell_contents, types.FunctionType)]


def _default_text(value: Any) -> str:
    """Describe a default argument. A mutable one may be a cache, so only its type counts."""
    if isinstance(value, str | bytes | int | float | complex | torch.dtype | None):
        return repr(value)
    if isinstance(value, tuple):
        return repr([*map(_default_text, value)])
    return str(getattr(value, "__name__", type(value).__name__))
