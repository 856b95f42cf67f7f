"""The methods that `solve` knows by name.

A solver is a function `(problem, *, option=default, ...) -> Placement`. It gets a chunk of the
problem's working form, a `Work`, under `no_grad`. The chunk may be empty, which is how a study
checks options before it starts. An option named `start` arrives as feasible `Layout` points
`[B, A, 2]`.
"""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

from fastorch.errors import check_choice

_module = cache(import_module)


@dataclass(frozen=True)
class Method:
    """Where a solver is found, and how a batch is split for it."""

    target: str
    """`module:function` within the package, imported on first use."""
    chunk: int | None = 1024
    """The largest number of samples in one call. None leaves the splitting to the solver."""
    by_member: bool = True
    """Whether each member of an ensemble counts as a sample towards `chunk`."""

    def load(self) -> Callable[..., Any]:
        """Import the solver and return it."""
        module, function = self.target.split(":")
        return getattr(_module(f"fastorch.{module}"), function)


SHARED = ("seed", "effort", "search_paths")
"""Arguments of `solve`, which a method gets only if it names them."""

FIXED_ARRAYS = ("fixed", "fixed-planar")
"""The methods whose arrays need not keep to the apertures."""

METHODS = {
    "auto": Method("solvers.auto.method:auto", 2048, by_member=False),
    "gradient": Method("solvers.baselines.gradient.method:gradient", 256),
    "closed-form": Method("solvers.paper.closed_form:closed_form"),
    "alternating": Method("solvers.paper.alternating:alternating"),
    "penalty-mm": Method("solvers.paper.penalty_mm:penalty_mm", 256),
    "predictor": Method("learning.method:predictor"),
    "fixed": Method("solvers.baselines.simple:fixed", None),
    "fixed-planar": Method("solvers.baselines.simple:fixed_planar", None),
    "spread": Method("solvers.baselines.simple:spread", None),
    "random": Method("solvers.baselines.simple:random", None),
    "pso": Method("solvers.baselines.pso:pso", 256),
    "aps": Method("solvers.baselines.aps:aps", 256),
    "exhaustive": Method("solvers.baselines.exhaustive:exhaustive", 64),
    "iwf-es": Method("solvers.paper.iwf_es:iwf_es", 16),
    "simplified-iwf-es": Method("solvers.paper.iwf_es:simplified_iwf_es", 256),
}


def resolve(method: str | Callable[..., Any]) -> Callable[..., Any]:
    """The function behind a method's name. The user's function is returned as it is."""
    return method if callable(method) else METHODS[check_choice("method", method, METHODS)].load()


def name_of(method: str | Callable[..., Any]) -> str:
    """The name under which a method or the user's function is reported."""
    return method if isinstance(method, str) else getattr(method, "__name__", type(method).__name__)


def options_of(method: str | Callable[..., Any]) -> list[str]:
    """The arguments that the method names, after the problem."""
    parameters = _parameters(method)[1:]
    return [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]


def check_options(method: str | Callable[..., Any], options: Iterable[str]) -> None:
    """Refuse an option that neither the method nor `solve` takes."""
    if any(p.kind is p.VAR_KEYWORD for p in _parameters(method)):
        return
    for option in options:
        known = dict.fromkeys([*options_of(method), *SHARED])
        check_choice(f"{name_of(method)!r} option", option, known)


def _parameters(method: str | Callable[..., Any]) -> tuple[inspect.Parameter, ...]:
    """The method's parameters. Reading them is slow, so ours are cached; the user's may change."""
    return (_read.__wrapped__ if callable(method) else _read)(resolve(method))


@cache
def _read(function: Callable[..., Any]) -> tuple[inspect.Parameter, ...]:
    return tuple(inspect.signature(function).parameters.values())
