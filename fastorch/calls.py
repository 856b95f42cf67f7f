"""Calling a caller's function: it gets what it names, and any fault is laid at its door."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastorch.tensors import as_array

PLACES = ("positions", "bs_positions")
RESERVED = (*PLACES, "channel", "power")
_STRICT = ContextVar("strict", default=False)


class NoGradientError(RuntimeError):
    """A function broke the graph, so a search must take differences."""


@contextmanager
def needing_gradients() -> Iterator[None]:
    """Within it, a function that drops its arguments' graph says so, and passes no slope of 0."""
    token = _STRICT.set(True)
    try:
        yield
    finally:
        _STRICT.reset(token)


@dataclass(frozen=True)
class Absent:
    """Stands for a function in a loaded solution, which stores its name and never its code."""

    __name__: str

    def __call__(self, *arguments: Any, **named: Any) -> Tensor:
        raise AssertionError("a Callee refuses it first")


def name_of(function: Any) -> str:
    inner = getattr(function, "func", function)  # of a functools.partial
    return str(getattr(inner, "__name__", type(inner).__name__))


@dataclass(frozen=True)
class Callee:
    """`role` is "channel", "objective" or "constraint"."""

    role: str
    function: Callable[..., Any]

    def __str__(self) -> str:
        return f"{self.role} {name_of(self.function)!r}"

    @cached_property
    def _parameters(self) -> list[inspect.Parameter]:
        own = self.function
        try:
            signature = inspect.signature(own.forward if isinstance(own, torch.nn.Module) else own)
        except ValueError:  # built-in functions have none
            return [inspect.Parameter("channel", inspect.Parameter.POSITIONAL_ONLY)]
        bound = getattr(own, "keywords", {})
        return [p for p in signature.parameters.values() if p.name not in bound]

    def names(self, name: str) -> bool:
        return any(own.name == name for own in self._parameters)

    def arguments(self, supplied: Collection[str]) -> dict[inspect.Parameter, str]:
        """What each parameter gets. An objective's first gets the channel, if nothing else."""
        chosen = {}
        for number, own in enumerate(self._parameters):
            open_ended = own.kind in (own.VAR_POSITIONAL, own.VAR_KEYWORD)
            if own.name in supplied and not open_ended:
                chosen[own] = own.name
            elif self._takes_channel(number, own):
                chosen[own] = "channel"
            elif own.default is own.empty and not open_ended:
                raise ValueError(
                    f"{self} has the argument {own.name!r}, which nothing supplies. It "
                    + "must take the channel first, and "
                    * (self.role == "objective" and number > 0)
                    + f"may name {', '.join(supplied)}; give others as data or variables, or fix "
                    "them with functools.partial"
                )
        return chosen

    def _takes_channel(self, number: int, own: inspect.Parameter) -> bool:
        named = any(other.name == "channel" for other in self._parameters)
        by_place = own.kind not in (own.KEYWORD_ONLY, own.VAR_KEYWORD)
        return self.role == "objective" and not number and by_place and not named

    def __call__(self, supplied: Mapping[str, Tensor]) -> Tensor:
        if isinstance(self.function, Absent):
            mend = {"channel": "paths=...", "constraint": "subject_to=[...]"}.get(self.role)
            raise ValueError(
                f"the {self} is a function, and files hold only its name; give it again with "
                f"problem.replace({mend or f'objective={self.function.__name__}'})"
            )
        by_place, by_name, chosen = [], {}, self.arguments(supplied)
        for own, name in chosen.items():
            copy = supplied[name].clone()  # so that working in place cannot spoil the search
            if own.name != name or own.kind is own.POSITIONAL_ONLY:
                by_place.append(copy)
            else:
                by_name[name] = copy
        try:
            value = self.function(*by_place, **by_name)
        except Exception as error:
            given = ", ".join(f"{name} {list(supplied[name].shape)}" for name in chosen.values())
            guess = [f"; nothing supplies {p.name!r}, so it got the channel" for p in chosen]
            stray = guess[0] if by_place and chosen and "channel" in chosen.values() else ""
            message = f"{self} raised {type(error).__name__}: {error} (given {given}{stray})"
            raise _blamed(error, message) from error
        if isinstance(value, np.ndarray):
            value = torch.tensor(value.copy(), device=supplied["positions"].device)
        if not isinstance(value, Tensor):
            raise ValueError(f"{self} returned {type(value).__name__}; it must return a tensor")
        traced = any(supplied[name].requires_grad for name in chosen.values())
        if _STRICT.get() and traced and not value.requires_grad:
            raise NoGradientError(str(self))
        return value

    def require_real(self, value: Tensor) -> Tensor:
        if value.is_complex():
            raise ValueError(f"{self} returned complex values; take .real or .abs()")
        return value.double()

    def require_finite(self, value: Tensor, but: float | None = None) -> Tensor:
        """`but` is the one infinity that it may return."""
        found = as_array(value)
        if not np.isfinite(found).all() and (bad := ~np.isfinite(found) & (found != but)).any():
            kind = "NaN" if np.isnan(found).any() else "infinity"
            rows = bad.reshape(len(bad), -1).any(1)
            sign = "−" if but and but < 0 else "+"
            allowed = f", or {sign}infinity where a layout is not allowed" if but else ""
            raise ValueError(
                f"{self} returned {kind} for {int(rows.sum())} of {len(rows)} layouts; it must be "
                f"finite{allowed}"
            )
        return value


def _blamed(error: Exception, message: str) -> Exception:
    """A `ValueError` that is of the error's kind too, so that a handler of either catches it."""
    members = {"__str__": lambda _: message, "__reduce__": lambda _: (ValueError, (message,))}
    try:
        bases = (type(error),) if isinstance(error, ValueError) else (type(error), ValueError)
        kind: Any = type(type(error).__name__, bases, members)
        return kind(message)
    except Exception:  # the kind takes other arguments, or no subclass
        return ValueError(message)
