"""A table or listed places with so few layouts that trying them all is as quick as a search."""

import torch
from torch import Tensor

from fastorch.model.work import Work
from fastorch.solvers.auto.engines.plan import scans_waves
from fastorch.solvers.exhaustive import exhaustive, layout_count, proves

_FEW = 64
"""One layout's exact value takes about a sixtieth of the compiled search."""


def covers(problem: Work) -> bool:
    return not scans_waves(problem) and proves(problem) and layout_count(problem) <= _FEW


def search(problem: Work) -> tuple[Tensor, Tensor]:
    points = exhaustive(problem).points
    return points.clone(), torch.ones_like(points[:, 0, 0], dtype=torch.bool)
