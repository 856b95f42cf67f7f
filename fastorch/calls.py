"""Calls the user's functions with the arguments that they name, and names them in any error."""

import inspect
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fastorch.failures import Failures, FunctionFailure, active_failures
from fastorch.tensors import as_array

PLACES = ("positions", "bs_positions")
"""The names of the arguments that receive the antennas' positions."""
RESERVED = (*PLACES, "channel", "power")
"""The argument names that fastorch supplies itself, which no data or variable may take."""
_STRICT = ContextVar("strict", default=False)


class NoGradientError(RuntimeError):
    """The user's function returned no autograd graph, so a search must use finite differences."""


@contextmanager
def needing_gradients() -> Iterator[None]:
    """Raise `NoGradientError` in this block if a user's function drops its arguments' graph.

    Otherwise the missing gradient would be taken for zero.
    """
    token = _STRICT.set(True)
    try:
        yield
    finally:
        _STRICT.reset(token)


@dataclass(frozen=True)
class Absent:
    """A placeholder for a function in a loaded solution, which stores its name but not its code."""

    __name__: str

    def __call__(self, *arguments: Any, **named: Any) -> Tensor:
        raise AssertionError("a Callee refuses it first")


def name_of(function: Any) -> str:
    """Return the name of a function, or the class name of any other callable."""
    inner = getattr(function, "func", function)  # of a functools.partial
    return str(getattr(inner, "__name__", type(inner).__name__))


@dataclass(frozen=True)
class Callee:
    """A user's function and its `role`, which is "channel", "objective" or "constraint"."""

    role: str
    function: Callable[..., Any]

    def __str__(self) -> str:
        return f"{self.role} {name_of(self.function)!r}"

    @cached_property
    def _parameters(self) -> list[inspect.Parameter]:
        function = self.function
        try:
            signature = inspect.signature(
                function.forward if isinstance(function, torch.nn.Module) else function
            )
        except ValueError:  # built-in functions have none
            return [inspect.Parameter("channel", inspect.Parameter.POSITIONAL_ONLY)]
        bound = getattr(function, "keywords", {})
        return [p for p in signature.parameters.values() if p.name not in bound]

    def names(self, name: str) -> bool:
        """Whether the function has a parameter called `name`."""
        return any(parameter.name == name for parameter in self._parameters)

    def arguments(self, supplied: Collection[str]) -> dict[inspect.Parameter, str]:
        """Map the function's parameters to the names of the supplied values that they receive.

        An objective that does not name `channel` gets it as its first argument, unless that
        argument names another supplied value.
        """
        chosen = {}
        for number, parameter in enumerate(self._parameters):
            open_ended = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
            if parameter.name in supplied and not open_ended:
                chosen[parameter] = parameter.name
            elif self._takes_channel(number, parameter):
                chosen[parameter] = "channel"
            elif parameter.default is parameter.empty and not open_ended:
                raise ValueError(
                    f"{self} has the argument {parameter.name!r}, which nothing supplies. It "
                    + "must take the channel first, and "
                    * (self.role == "objective" and number > 0)
                    + f"may name {', '.join(supplied)}; give others as data or variables, or fix "
                    "them with functools.partial"
                )
        return chosen

    def _takes_channel(self, number: int, parameter: inspect.Parameter) -> bool:
        named = any(other.name == "channel" for other in self._parameters)
        positional = parameter.kind not in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD)
        return self.role == "objective" and not number and positional and not named

    def __call__(self, supplied: Mapping[str, Tensor]) -> Tensor:
        """Call the function with copies of the tensors that it names, and return its tensor."""
        if isinstance(self.function, Absent):
            remedy = {"channel": "paths=...", "constraint": "subject_to=[...]"}.get(self.role)
            raise ValueError(
                f"the {self} is a function, and files hold only its name; give it again with "
                f"problem.replace({remedy or f'objective={self.function.__name__}'})"
            )
        chosen, failures = self.arguments(supplied), active_failures()
        traced = any(supplied[name].requires_grad for name in chosen.values())
        if failures is None:
            value = self._call(chosen, supplied)
        else:
            value = self._call_tolerantly(chosen, supplied, failures, traced)
        if _STRICT.get() and traced and not value.requires_grad:
            raise NoGradientError(str(self))
        return value

    def _call_tolerantly(
        self,
        chosen: dict[inspect.Parameter, str],
        supplied: Mapping[str, Tensor],
        failures: Failures,
        traced: bool,
    ) -> Tensor:
        """As `_call`, with NaN in the rows on which the function raises."""

        def call(rows: slice) -> Tensor:
            return self._call(chosen, {name: t[rows] for name, t in supplied.items()})

        if traced and _STRICT.get():
            try:
                return call(slice(None))
            except FunctionFailure:
                with suppress(FunctionFailure):  # if this works, the graph was at fault
                    self._call(chosen, {name: t.detach() for name, t in supplied.items()})
                    raise NoGradientError(str(self)) from None
        return failures.by_rows(str(self), call, len(supplied["positions"]))

    def _call(self, chosen: dict[inspect.Parameter, str], supplied: Mapping[str, Tensor]) -> Tensor:
        positional, keywords = [], {}
        for parameter, name in chosen.items():
            copy = supplied[name].clone()  # so that working in place cannot spoil the search
            if parameter.name != name or parameter.kind is parameter.POSITIONAL_ONLY:
                positional.append(copy)
            else:
                keywords[name] = copy
        try:
            value = self.function(*positional, **keywords)
        except Exception as error:
            given = ", ".join(f"{name} {list(supplied[name].shape)}" for name in chosen.values())
            guess = [f"; nothing supplies {p.name!r}, so it got the channel" for p in chosen]
            stray = chosen and next(iter(chosen)).name != next(iter(chosen.values()))
            hint = guess[0] if stray else ""
            message = f"{self} raised {type(error).__name__}: {error} (given {given}{hint})"
            raise _as_value_error(error, message) from error
        if isinstance(value, np.ndarray):
            value = torch.tensor(value.copy(), device=supplied["positions"].device)
        if not isinstance(value, Tensor):
            raise ValueError(f"{self} returned {type(value).__name__}; it must return a tensor")
        return value

    def require_real(self, value: Tensor) -> Tensor:
        """Return the function's result in float64, or raise a `ValueError` if it is complex."""
        if value.is_complex():
            raise ValueError(f"{self} returned complex values; take .real or .abs()")
        return value.double()

    def require_finite(self, value: Tensor, but: float | None = None) -> Tensor:
        """Return the function's result, or raise a `ValueError` if it is not finite.

        `but` is the one infinity, positive or negative, that the function may return. Within
        `tolerating`, what is not finite becomes NaN instead.
        """
        found = as_array(value)
        failures = active_failures()
        if not np.isfinite(found).all() and (bad := ~np.isfinite(found) & (found != but)).any():
            kind = "NaN" if np.isnan(found).any() else "infinity"
            rows = bad.reshape(len(bad), -1).any(1)
            if failures is not None and (str(self) in failures.worked or not rows.all()):
                failures.worked.add(str(self))
                failures.causes.setdefault(str(self), f" returned {kind}")
                return value.masked_fill(torch.from_numpy(bad).to(value.device), math.nan)
            sign = "−" if but and but < 0 else "+"
            allowed = f", or {sign}infinity where a layout is not allowed" if but else ""
            raise FunctionFailure(
                f"{self} returned {kind} for {int(rows.sum())} of {len(rows)} layouts; it must be "
                f"finite{allowed}"
            )
        if failures is not None:
            failures.worked.add(str(self))
        return value


def _as_value_error(error: Exception, message: str) -> Exception:
    """Build a `ValueError` that also has the type of `error`, so that either handler catches it."""
    members = {"__str__": lambda _: message, "__reduce__": lambda _: (ValueError, (message,))}
    try:
        bases = (
            (FunctionFailure,)
            if issubclass(FunctionFailure, type(error))
            else (type(error), FunctionFailure)
        )
        error_type: Any = type(type(error).__name__, bases, members)
        return error_type(message)
    except Exception:  # the type takes other arguments, or cannot be subclassed
        return FunctionFailure(message)
