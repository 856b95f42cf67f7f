"""Gradients of a score, by autograd or, where the user's function has none, finite differences."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from fastorch import limits
from fastorch.calls import needing_gradients

_DIFFERENCE = 1e-7
"""The finite-difference step in wavelengths. It is below the least gap, so antennas never meet."""


def with_gradient(
    traced: Callable[[Tensor], Tensor],
    nearby: Callable[[Tensor, Tensor], Tensor],
    points: Tensor,
    free: Tensor,
    chunk: int,
) -> tuple[Tensor, Tensor]:
    """Return the score `traced(points)` `[R]` and its gradient `[R, A, 2]` in `free` coordinates.

    Where autograd gives none, central differences of `nearby(points, rows)` are used, `chunk` at a
    time.
    """
    try:
        with torch.enable_grad(), needing_gradients():
            leaf = points.detach().requires_grad_()
            score = traced(leaf)
            (gradient,) = torch.autograd.grad(score.sum(), leaf)
    except (RuntimeError, TypeError) as error:  # a function that has no gradient
        if limits.is_out_of_memory(error):
            raise
        score, gradient = traced(points.detach()), torch.full_like(points, math.nan)
    score = score.detach()
    missing = (~(gradient.isfinite() | ~free).flatten(1).all(1) & score.isfinite()).nonzero()[:, 0]
    if len(missing) and len(coordinates := free.flatten().nonzero()[:, 0]):
        gradient = gradient.flatten(1).clone()
        for pairs in torch.cartesian_prod(missing, coordinates).split(chunk):
            rows, coordinate = pairs.T
            step = _DIFFERENCE * torch.nn.functional.one_hot(coordinate, free.numel()).view(
                -1, *free.shape
            ).to(points)
            ahead, behind = (nearby(points[rows] + s, rows).detach() for s in (step, -step))
            gradient[rows, coordinate] = (ahead - behind) / (2 * _DIFFERENCE)
    return score, gradient.view_as(points).nan_to_num(0, 0, 0)
