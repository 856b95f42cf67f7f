"""What the methods for lines share: their setting, their start, and how they refuse another."""

import torch
from torch import Tensor

from fastorch.errors import NotApplicableError
from fastorch.geometry.arrays import FluidArray, Region
from fastorch.geometry.layout import layout_of
from fastorch.model.problem import Problem, require_plain


def refuse(method: str, need: str, instead: str = "auto") -> NotApplicableError:
    return NotApplicableError(
        f"method {method!r} needs {need}; use method={instead!r} for this problem"
    )


def require_capacity(problem: Problem, method: str) -> None:
    require_plain(problem, f"method {method!r}", "use method='auto' for this problem")


def line_regions(problem: Problem, method: str) -> list[Region]:
    """Each user's line, if this is the paper's setting: fluid lines and a fixed base station."""
    require_capacity(problem, method)
    if isinstance(problem.base_station, FluidArray):
        raise refuse(method, "a fixed base station")
    found = layout_of(problem).regions
    lines = [region for region in found if region and region.axis == 0]
    if len(lines) < len(found):
        raise refuse(method, "a FluidArray on a line for every user")
    return lines


def on_line(along: Tensor) -> Tensor:
    """Positions `[..., N]` as points `[..., N, 2]`."""
    return torch.stack([along, torch.zeros_like(along)], -1)


def start_points(problem: Problem, start: Tensor | None) -> Tensor:
    """`[B, A, 2]`: the caller's start, or else the fixed array, spread where that does not fit."""
    usual = layout_of(problem).start.expand(len(problem), -1, -1)
    return (usual if start is None else start).clone()
