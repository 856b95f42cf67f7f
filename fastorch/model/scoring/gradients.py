"""Slopes of a score, whether or not a caller's functions have any."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from fastorch import limits
from fastorch.calls import needing_gradients

_DIFFERENCE = 1e-7
"""In wavelengths: below the least gap, so that a finite difference never joins two antennas."""


def with_gradient(
    traced: Callable[[Tensor], Tensor],
    nearby: Callable[[Tensor, Tensor], Tensor],
    points: Tensor,
    free: Tensor,
    chunk: int,
) -> tuple[Tensor, Tensor]:
    """The score `traced(points)` `[R]`, and its slope `[R, A, 2]` in the `free` coordinates.

    Where autograd gives none, differences of `nearby(points, rows)` stand in, `chunk` at a time.
    """
    try:
        with torch.enable_grad(), needing_gradients():
            here = points.detach().requires_grad_()
            score = traced(here)
            (slope,) = torch.autograd.grad(score.sum(), here)
    except (RuntimeError, TypeError) as error:  # a function that has no gradient
        if limits.is_out_of_memory(error):
            raise
        score, slope = traced(points.detach()), torch.full_like(points, math.nan)
    score = score.detach()
    lost = (~(slope.isfinite() | ~free).flatten(1).all(1) & score.isfinite()).nonzero()[:, 0]
    if len(lost) and len(ways := free.flatten().nonzero()[:, 0]):
        slope = slope.flatten(1).clone()
        for pairs in torch.cartesian_prod(lost, ways).split(chunk):
            rows, way = pairs.T
            step = _DIFFERENCE * torch.nn.functional.one_hot(way, free.numel()).view(
                -1, *free.shape
            ).to(points)
            ahead, behind = (nearby(points[rows] + s, rows).detach() for s in (step, -step))
            slope[rows, way] = (ahead - behind) / (2 * _DIFFERENCE)
    return score, slope.view_as(points).nan_to_num(0, 0, 0)
