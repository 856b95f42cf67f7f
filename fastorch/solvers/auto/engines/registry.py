"""The order in which `auto` tries its engines."""

from fastorch.model.scoring.scorer import Scorer
from fastorch.model.work import Work
from fastorch.solvers.auto.engines.any_torch import TorchExchange
from fastorch.solvers.auto.engines.base import Engine
from fastorch.solvers.auto.engines.capacity_compiled import CompiledCapacity
from fastorch.solvers.auto.engines.capacity_torch import TorchCapacity
from fastorch.solvers.auto.engines.constrained import ConstraintsLast
from fastorch.solvers.auto.engines.fama_table import FamaTable
from fastorch.solvers.auto.engines.general.search import GeneralSearch
from fastorch.solvers.auto.engines.linear_compiled import CompiledLinear
from fastorch.solvers.auto.engines.tables import CompiledTables

ENGINES: list[Engine] = [
    ConstraintsLast(),
    GeneralSearch(),
    FamaTable(),
    CompiledCapacity(),
    CompiledLinear(),
    CompiledTables(),
    TorchCapacity(),
    TorchExchange(),
]
"""The first engine that covers a problem runs. Only the first two handle variables and
constraints, so the others never see those. The quicker come before the more general, and the last
covers anything."""


def engine_for(scorer: Scorer) -> Engine:
    """The engine that searches the scorer's problem."""
    return next(engine for engine in ENGINES if engine.covers(scorer))


def seconds_each(problem: Work, effort: str = "balanced", backend: str = "compiled") -> float:
    """About how long `auto` takes for one channel on one core, from the problem's sizes alone."""
    return engine_for(Scorer(problem, backend == "compiled")).seconds(problem, effort)
