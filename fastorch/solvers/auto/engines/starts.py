"""The layouts that searches start from, and that their answers are never below."""

import torch
from torch import Tensor

from fastorch.model.work import Work
from fastorch.solvers.baselines.simple import half_wave_points


def half_wave_starts(problem: Work) -> list[Tensor]:
    """The layouts `[B, A, 2]` of `fixed` and `fixed-planar`, spread out where they do not fit."""
    line, grid = (
        problem.layout.where_feasible(half_wave_points(problem, plane)) for plane in (False, True)
    )
    layouts = [line] if torch.equal(line, grid) else [line, grid]
    return [points.expand(len(problem), -1, -1) for points in layouts]
