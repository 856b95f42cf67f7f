"""Ports with so few layouts that trying them all is as quick as a search."""

import torch
from torch import Tensor

from fastorch.model.scoring.sampled_checks import is_local
from fastorch.model.work import Work
from fastorch.objectives.function import Function
from fastorch.solvers.auto.engines.plan import scans_waves
from fastorch.solvers.baselines.exhaustive import exhaustive, layout_count, proves

_FEW = 64
"""One layout's exact value takes about a sixtieth of the compiled search."""
_FEW_IN_TORCH = 3000
"""For each antenna that moves: about as many layouts as the search in torch would score."""


def covers(problem: Work) -> bool:
    if not proves(problem):
        return False
    most = _FEW_IN_TORCH * sum(region.antennas for region, _ in problem.layout.fluid())
    if problem.joint or isinstance(problem.goal, Function):
        return 0 < layout_count(problem, most) <= most
    if scans_waves(problem) or (count := layout_count(problem, most)) > max(most, _FEW):
        return False
    return count <= _FEW or (problem.has_model and not is_local(problem))


def search(problem: Work) -> tuple[Tensor, Tensor]:
    points = exhaustive(problem).points
    return points.clone(), torch.ones_like(points[:, 0, 0], dtype=torch.bool)
