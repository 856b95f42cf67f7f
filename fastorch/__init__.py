"""fastorch: antenna positions and covariances that maximise the sum capacity of an uplink.

The names in `__all__` are the public interface; the modules behind them may change. They load on
first use, so that `fastorch --help` need not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "approximation": "bounds.approximations",
    "upper_bound": "bounds.upper",
    "ConvergenceWarning": "errors",
    "FastorchWarning": "errors",
    "NotApplicableError": "errors",
    "load_paths": "io.paths",
    "save_paths": "io.paths",
    "from_deepmimo": "io.raytracers",
    "from_nist_qd": "io.raytracers",
    "from_sionna": "io.raytracers",
    "load_solution": "io.solutions",
    "load_predictor": "learning.checkpoint",
    "Predictor": "learning.network",
    "train": "learning.training",
    "FixedArray": "model.arrays",
    "FluidArray": "model.arrays",
    "capacity": "model.capacity",
    "rates": "model.capacity",
    "channel": "model.channel",
    "perturb_paths": "model.draws",
    "random_paths": "model.draws",
    "FeasibleCovariance": "model.parameters",
    "FeasiblePositions": "model.parameters",
    "Paths": "model.paths",
    "Problem": "model.problem",
    "Solution": "model.solution",
    "iterative_water_fill": "model.waterfill",
    "ConvexStep": "solvers.paper.layer",
    "solve": "solvers.solve",
    "reproduce": "studies.reproduce",
    "load_results": "studies.results",
    "compare": "studies.runner",
}
__all__ = sorted(_HOMES)

if TYPE_CHECKING:
    from fastorch.bounds.approximations import approximation as approximation
    from fastorch.bounds.upper import upper_bound as upper_bound
    from fastorch.errors import ConvergenceWarning as ConvergenceWarning
    from fastorch.errors import FastorchWarning as FastorchWarning
    from fastorch.errors import NotApplicableError as NotApplicableError
    from fastorch.io.paths import load_paths as load_paths
    from fastorch.io.paths import save_paths as save_paths
    from fastorch.io.raytracers import from_deepmimo as from_deepmimo
    from fastorch.io.raytracers import from_nist_qd as from_nist_qd
    from fastorch.io.raytracers import from_sionna as from_sionna
    from fastorch.io.solutions import load_solution as load_solution
    from fastorch.learning.checkpoint import load_predictor as load_predictor
    from fastorch.learning.network import Predictor as Predictor
    from fastorch.learning.training import train as train
    from fastorch.model.arrays import FixedArray as FixedArray
    from fastorch.model.arrays import FluidArray as FluidArray
    from fastorch.model.capacity import capacity as capacity
    from fastorch.model.capacity import rates as rates
    from fastorch.model.channel import channel as channel
    from fastorch.model.draws import perturb_paths as perturb_paths
    from fastorch.model.draws import random_paths as random_paths
    from fastorch.model.parameters import FeasibleCovariance as FeasibleCovariance
    from fastorch.model.parameters import FeasiblePositions as FeasiblePositions
    from fastorch.model.paths import Paths as Paths
    from fastorch.model.problem import Problem as Problem
    from fastorch.model.solution import Solution as Solution
    from fastorch.model.waterfill import iterative_water_fill as iterative_water_fill
    from fastorch.solvers.paper.layer import ConvexStep as ConvexStep
    from fastorch.solvers.solve import solve as solve
    from fastorch.studies.reproduce import reproduce as reproduce
    from fastorch.studies.results import load_results as load_results
    from fastorch.studies.runner import compare as compare


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fastorch' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"fastorch.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
