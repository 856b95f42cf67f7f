"""Telling whether a study that resumes still runs the same code."""

import functools
import hashlib
import types
from collections.abc import Mapping
from typing import Any

from fastorch.channels.base import Channel
from fastorch.config.user_code import FileFunction
from fastorch.learning.as_solver import ModuleSolver, StoredSolver
from fastorch.learning.checkpoint import Model, weights_digest
from fastorch.learning.code_digests import code_digest
from fastorch.learning.modules import is_unchanged
from fastorch.learning.networks.candidates.network import CandidatePredictor
from fastorch.learning.networks.lines.network import Predictor
from fastorch.learning.ranges import without_ranges
from fastorch.objectives.base import Objective


def identity(value: Any, depth: int = 0) -> Any:
    """Return a fingerprint of a solver, an objective or an option, in a form that JSON can hold."""
    if isinstance(value, str | int | float | None):
        return value
    for kind in (Predictor, CandidatePredictor):
        if isinstance(value, kind) and not is_unchanged(value, kind):
            return [weights_digest(value), code_digest(value)]
    if isinstance(value, Model):
        return weights_digest(value)
    if isinstance(value, ModuleSolver):
        return identity(value.model, depth)
    if isinstance(value, StoredSolver):
        return identity([value.kind, value.arguments, value.digest], depth)
    if isinstance(value, FileFunction):
        return [value.__name__, hashlib.sha256(value.text.encode()).hexdigest()]
    if hasattr(value, "tolist"):
        return hashlib.sha256(repr(value.tolist()).encode()).hexdigest()
    if depth > 6:
        return type(value).__name__
    if isinstance(value, Mapping):
        return {str(key): identity(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [identity(item, depth + 1) for item in value]
    if isinstance(value, functools.partial):
        return identity([value.func, value.args, value.keywords], depth + 1)
    if isinstance(value, type) and issubclass(value, Channel | Objective):
        return [value.__name__, _class_digest(value)]
    if isinstance(value, types.CodeType):
        return identity(
            [value.co_name, value.co_code.hex(), value.co_names, value.co_consts], depth
        )
    if isinstance(value, types.FunctionType):
        # Containers that a function closes over are often its own scratch space, so only plain
        # values count.
        referenced = [cell.cell_contents for cell in value.__closure__ or ()]
        referenced += [value.__globals__.get(name) for name in value.__code__.co_names]
        plain = [item for item in referenced if isinstance(item, str | int | float)]
        parts = identity([value.__code__, value.__defaults__, value.__kwdefaults__, plain], depth)
        return [value.__name__, hashlib.sha256(repr(parts).encode()).hexdigest()]
    if hasattr(value, "state_dict"):
        return identity(without_ranges(value), depth + 1)
    return [type(value).__name__, identity(getattr(value, "__dict__", None), depth + 2)]


def _class_digest(kind: type) -> str:
    """A digest of the methods and the plain attributes of a user's class and of its parents."""
    members = [
        [name, identity(member)]
        for ancestor in kind.__mro__
        if ancestor.__module__.partition(".")[0] not in ("fastorch", "abc", "builtins")
        for name, member in vars(ancestor).items()
        if isinstance(member, types.FunctionType)
        or (isinstance(member, str | int | float) and not name.startswith("_"))
    ]
    return hashlib.sha256(repr(members).encode()).hexdigest()
