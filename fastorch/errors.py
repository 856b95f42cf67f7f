"""The package's errors and warnings, and the checks on plain arguments that raise them."""

import dataclasses
import difflib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Iterable, Mapping
from types import FrameType
from typing import Any


class NotApplicableError(ValueError):
    """A method or bound does not cover this kind of problem; the message names any that does.

    It is a `ValueError`, as all bad input is.

    Examples:
        >>> problem = ft.Problem(ft.random_paths(), ft.FluidArray(2, size=3), ft.FixedArray(4))
        >>> try:
        ...     ft.solve(problem, "closed-form")
        ... except ft.NotApplicableError as error:
        ...     print("auto" in str(error))
        True
    """


class FastorchWarning(UserWarning):
    """The result is valid, but is probably not what the user meant to ask for.

    It is the base of all the package's warnings.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=ft.FastorchWarning):
        ...     ft.Problem(ft.random_paths(), ft.FluidArray(2, size=(3, 3)), ft.FixedArray(4))
        Traceback (most recent call last):
        fastorch.errors.FastorchWarning: an array is planar, but paths has angles from the first ...
    """


class ConvergenceWarning(FastorchWarning):
    """An iteration stopped at its limit on some samples. `Solution.converged` marks them.

    Examples:
        >>> import warnings
        >>> fluid = ft.FluidArray(2, size=3, min_spacing=0.5)
        >>> problem = ft.Problem(ft.random_paths(), fluid, ft.FixedArray(4))
        >>> with warnings.catch_warnings(action="ignore", category=ft.ConvergenceWarning):
        ...     ft.solve(problem, "pso", max_iterations=1).converged.item()
        False
    """


class CrowdingWarning(FastorchWarning):
    """Antennas are so close that a model without mutual coupling is misleading."""


def warn(message: str, category: type[Warning] = FastorchWarning) -> None:
    """Warn at the first line outside this package, however deep the call."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _plain(value: Any) -> Any:
    """Convert a tensor or array without axes to a Python number, and leave other values alone."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def check_integer(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """Return `value` as an int, or raise a `ValueError` unless it is an integer in [low, high]."""
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    _check_range(name, int(value), low, math.inf if high is None else high)
    return int(value)


def warn_of_lost_graph(name: str, value: Any) -> None:
    """Warn if `value` requires a gradient, because it is about to be read as plain numbers."""
    if getattr(value, "requires_grad", False):
        warn(f"{name} is read as plain numbers, so no gradient will reach it; detach it")


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a float, or raise a `ValueError` unless it is finite and in [low, high]."""
    warn_of_lost_graph(name, value)
    value = _plain(value)
    real = isinstance(value, (float, int, numbers.Real)) and not isinstance(value, bool)
    if not (real and math.isfinite(value)):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    _check_range(name, float(value), low, high)
    return float(value)


def check_positive(name: str, value: Any) -> float:
    """Return `value` as a float, or raise a `ValueError` unless it is finite and above 0."""
    if (number := check_number(name, value)) <= 0:
        raise ValueError(f"{name} must be above 0, not {value!r}")
    return number


def _check_range(name: str, value: float, low: float, high: float) -> None:
    if value < low:
        raise ValueError(f"{name} must be at least {low:,}, not {value:,}")
    if value > high:
        raise ValueError(f"{name} is {value:,}, past the limit of {high:,}; lower it")


def check_seed(seed: Any) -> int:
    """Return `seed` as an int, or raise a `ValueError` unless it is an integer in [0, 2⁶³)."""
    return check_integer("seed", seed, 0, 2**63 - 1)


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return `value` if it is in `choices`, or raise a `ValueError` that suggests the closest."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return value
    close = difflib.get_close_matches(str(value), choices, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    known = f"choose from {', '.join(choices)}" if choices else "there are none"
    raise ValueError(f"unknown {name} {value!r}{hint}; {known}")


def check_table(where: str, values: Any, keys: Any) -> dict[str, Any]:
    """Return `values` as a dict, or raise a `ValueError` if it has a key that is not in `keys`.

    `keys` may be a dataclass, whose fields are then the allowed keys.
    """
    if not isinstance(values, Mapping):
        raise ValueError(f"{where} must be a table of keys and values, not {values!r}")
    if dataclasses.is_dataclass(keys):
        keys = [field.name for field in dataclasses.fields(keys)]
    for key in values:
        check_choice(f"{where} key", key, keys)
    return dict(values)
