"""Exhaustive search for ports with so few layouts that trying them all is as quick as a search."""

import torch
from torch import Tensor

from fastorch.model.scoring.sampled_checks import seems_local
from fastorch.model.work import Work
from fastorch.solvers.auto.engines.plan import has_plain_apertures
from fastorch.solvers.baselines.exhaustive import (
    affordable_layouts,
    exhaustive,
    layout_count,
    proves,
)

COMPLETE = True
"""No search would improve on this module's answers, even where they are not proven."""
_FEW_LAYOUTS = 64
"""Up to this many layouts are enumerated. Scoring one takes about 1/60 of the compiled search."""


def covers(problem: Work) -> bool:
    """Whether enumerating costs no more than the search that would otherwise run."""
    if not proves(problem):
        return False
    goal, most = problem.goal, affordable_layouts(problem)
    in_torch = not (goal.is_fama or goal.rule(len(problem.users), problem.downlink))
    if problem.joint or in_torch:
        return 0 < layout_count(problem, most) <= most
    if has_plain_apertures(problem) or (count := layout_count(problem, most)) > max(
        most, _FEW_LAYOUTS
    ):
        return False
    return count <= _FEW_LAYOUTS or not seems_local(problem)


def search(problem: Work) -> tuple[Tensor, Tensor]:
    """The best layouts `[B, A, 2]`, which are proven unless only one order of each was tried."""
    answer = exhaustive(problem)
    proven = torch.full_like(answer.points[:, 0, 0], answer.optimal is not None, dtype=torch.bool)
    return answer.points.clone(), proven
