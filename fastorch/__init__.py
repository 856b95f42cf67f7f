"""fastorch: antenna positions and covariances that maximise the sum capacity of an uplink.

The names in `__all__` are the public interface; the modules behind them may change. They load on
first use, so that `fastorch --help` need not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "ConvergenceWarning": "errors",
    "FastorchWarning": "errors",
    "NotApplicableError": "errors",
    "FixedArray": "model.arrays",
    "FluidArray": "model.arrays",
    "capacity": "model.capacity",
    "rates": "model.capacity",
    "channel": "model.channel",
    "perturb_paths": "model.draws",
    "random_paths": "model.draws",
    "Paths": "model.paths",
    "Problem": "model.problem",
    "Solution": "model.solution",
    "iterative_water_fill": "model.waterfill",
    "solve": "solvers.solve",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from fastorch.errors import ConvergenceWarning as ConvergenceWarning
    from fastorch.errors import FastorchWarning as FastorchWarning
    from fastorch.errors import NotApplicableError as NotApplicableError
    from fastorch.model.arrays import FixedArray as FixedArray
    from fastorch.model.arrays import FluidArray as FluidArray
    from fastorch.model.capacity import capacity as capacity
    from fastorch.model.capacity import rates as rates
    from fastorch.model.channel import channel as channel
    from fastorch.model.draws import perturb_paths as perturb_paths
    from fastorch.model.draws import random_paths as random_paths
    from fastorch.model.paths import Paths as Paths
    from fastorch.model.problem import Problem as Problem
    from fastorch.model.solution import Solution as Solution
    from fastorch.model.waterfill import iterative_water_fill as iterative_water_fill
    from fastorch.solvers.solve import solve as solve


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fastorch' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"fastorch.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
