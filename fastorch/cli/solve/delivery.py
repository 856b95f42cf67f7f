"""`fastorch solve --csi estimate`: one transmission, scored on all that the truth may be."""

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


def is_doubtful(setting: Setting) -> bool:
    """Whether the problem's members are guesses at the truth."""
    return bool(setting.errors or (setting.sounds and setting.aware))


def sender_of(setting: Setting, problem: Problem, known: Any, seed: int) -> Problem:
    """The problem on the estimate alone. `known` is the paths as they were given, or pilots."""
    if not is_doubtful(setting):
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


def as_delivered(solution: Solution, sender: Problem) -> Solution:
    """At the same positions and variables."""

    def placed(_: Problem) -> Any:
        return solution if solution.variables else (solution.positions, None, solution.bs_positions)

    with warnings.catch_warnings():  # the first solve has given them
        warnings.simplefilter("ignore", FastorchWarning)
        made = solve(sender, solution.method if solution.method in FIXED_ARRAYS else placed)
    about = {name: getattr(solution, name) for name in ("method", "seconds", "iterations")}
    made = replace(made, **about, converged=made.converged & solution.converged)
    return made.rescore(solution.problem.paths)
