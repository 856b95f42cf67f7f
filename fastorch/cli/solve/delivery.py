"""`fastorch solve --csi estimate`: one transmission, scored on each channel that may be true."""

import warnings
from dataclasses import replace
from typing import Any

from fastorch.channels.ensemble import Ensemble
from fastorch.config.setting import Setting
from fastorch.errors import FastorchWarning
from fastorch.estimation.estimate import estimate_paths
from fastorch.estimation.pilots import Pilots
from fastorch.model.problem import Problem
from fastorch.model.work import Work
from fastorch.solvers.registry import FIXED_ARRAYS
from fastorch.solvers.rescore import check_deliverable
from fastorch.solvers.solution import Solution
from fastorch.solvers.solve import solve


def is_uncertain(setting: Setting) -> bool:
    """Whether the problem's members are draws of an uncertain true channel."""
    return bool(setting.errors or (setting.uses_pilots and setting.aware))


def assumed_problem(setting: Setting, problem: Problem, known: Any, seed: int) -> Problem:
    """Return the problem that the transmission is designed for, which has the estimate alone.

    `known` is the paths as they were given, or the pilots.
    """
    if not is_uncertain(setting):
        raise ValueError(
            "--csi estimate scores an estimate on what the truth may be, so it needs an error "
            "such as --aod-error-deg, or a file of pilots without --plug-in"
        )
    check_deliverable(Work.of(problem), "leave --csi out")
    if isinstance(known, Pilots):
        return problem.replace(paths=estimate_paths(known[:], setting.pilot_paths))
    if setting.fading or setting.bandwidth is not None or setting.pooled:
        known = Ensemble([known] * setting.members)  # so that the two problems' members pair up
    return setting.problem(known, seed, False, setting.pooled)


def as_delivered(solution: Solution, assumed: Problem) -> Solution:
    """Design the transmission for the `assumed` problem, and score it on the solution's channels.

    The positions and variables stay as they are.
    """

    def placed(_: Problem) -> Any:
        return solution if solution.variables else (solution.positions, None, solution.bs_positions)

    with warnings.catch_warnings():  # the first solve has given the warnings
        warnings.simplefilter("ignore", FastorchWarning)
        made = solve(assumed, solution.method if solution.method in FIXED_ARRAYS else placed)
    about = {
        name: getattr(solution, name) for name in ("method", "seconds", "iterations", "history")
    }
    made = replace(made, **about, converged=made.converged & solution.converged)
    return made.rescore(solution.problem.paths)
