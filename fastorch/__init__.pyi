# The public interface. `__init__.py` reads this list, and loads each name on first use.
from fastorch.bounds.approximations import approximation as approximation
from fastorch.bounds.upper import upper_bound as upper_bound
from fastorch.channels.draws import perturb_paths as perturb_paths
from fastorch.channels.draws import random_paths as random_paths
from fastorch.channels.paths import Paths as Paths
from fastorch.errors import ConvergenceWarning as ConvergenceWarning
from fastorch.errors import FastorchWarning as FastorchWarning
from fastorch.errors import NotApplicableError as NotApplicableError
from fastorch.geometry.arrays import FixedArray as FixedArray
from fastorch.geometry.arrays import FluidArray as FluidArray
from fastorch.io.paths import load_paths as load_paths
from fastorch.io.paths import save_paths as save_paths
from fastorch.io.raytracers import from_deepmimo as from_deepmimo
from fastorch.io.raytracers import from_nist_qd as from_nist_qd
from fastorch.io.raytracers import from_sionna as from_sionna
from fastorch.io.solutions import load_solution as load_solution
from fastorch.learning.checkpoint import load_predictor as load_predictor
from fastorch.learning.network import Predictor as Predictor
from fastorch.learning.training import train as train
from fastorch.model.capacity import capacity as capacity
from fastorch.model.capacity import rates as rates
from fastorch.model.channel import channel as channel
from fastorch.model.evaluate import evaluate as evaluate
from fastorch.model.parameters import FeasibleCovariance as FeasibleCovariance
from fastorch.model.parameters import FeasiblePositions as FeasiblePositions
from fastorch.model.problem import Problem as Problem
from fastorch.model.solution import Solution as Solution
from fastorch.objectives.least_power import LeastPower as LeastPower
from fastorch.objectives.registry import SumRate as SumRate
from fastorch.objectives.waterfill import iterative_water_fill as iterative_water_fill
from fastorch.solvers.paper.layer import ConvexStep as ConvexStep
from fastorch.solvers.solve import solve as solve
from fastorch.studies.reproduce import reproduce as reproduce
from fastorch.studies.results import load_results as load_results
from fastorch.studies.runner import compare as compare

__version__: str
