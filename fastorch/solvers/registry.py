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
    summary: str
    """What the method does, in the one line that `fastorch solve --help` shows."""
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

PILOT_PREDICTOR = "pilot-predictor"
"""The name of the network that reads pilots. Only studies and the command line take it."""

METHODS = {
    "auto": Method(
        "solvers.auto.method:auto",
        "a global search, then a local ascent; the best choice",
        2048,
        by_member=False,
    ),
    "gradient": Method(
        "solvers.baselines.gradient.method:gradient", "gradient ascent from many starts", 256
    ),
    "closed-form": Method(
        "solvers.paper.closed_form:closed_form", "the paper's exact solutions for one or two paths"
    ),
    "alternating": Method(
        "solvers.paper.alternating:alternating",
        "the paper's Algorithm 1, for one antenna at each user",
    ),
    "penalty-mm": Method(
        "solvers.paper.penalty_mm:penalty_mm",
        "the paper's penalty method with majorisation-minimisation",
        256,
    ),
    "predictor": Method("learning.method:predictor", "a trained neural network"),
    "fixed": Method(
        "solvers.baselines.simple:fixed", "antennas half a wavelength apart on a line", None
    ),
    "fixed-planar": Method(
        "solvers.baselines.simple:fixed_planar", "the same, but a square grid on a plane", None
    ),
    "spread": Method(
        "solvers.baselines.simple:spread", "antennas spread evenly over the aperture", None
    ),
    "random": Method("solvers.baselines.simple:random", "random feasible positions", None),
    "pso": Method("solvers.baselines.pso:pso", "particle swarm optimisation", 256),
    "aps": Method("solvers.baselines.aps:aps", "alternating position selection on a grid", 256),
    "exhaustive": Method(
        "solvers.baselines.exhaustive:exhaustive", "every layout on a grid or on the ports", 64
    ),
    "iwf-es": Method(
        "solvers.paper.iwf_es:iwf_es", "iterative water-filling with exhaustive search", 16
    ),
    "simplified-iwf-es": Method(
        "solvers.paper.iwf_es:simplified_iwf_es", "the same, searching one antenna at a time", 256
    ),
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
