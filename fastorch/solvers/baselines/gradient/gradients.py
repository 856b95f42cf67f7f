"""What is transmitted while the antennas ascend, and the slopes of what that achieves.

Layouts are `[S, B, A, 2]`, for S starts, and their factors and values have the same leading axes.
"""

import math
from typing import Any

import torch
from torch import Tensor

from fastorch.model.evaluation.parametrisations import at_full_power
from fastorch.model.scoring.scorer import Scorer
from fastorch.tensors import identity

_ROUGH = 1e-5
"""The inner solver's tolerance during the ascent: far below what one of Adam's steps changes."""
_RANKING = 1e-2
"""Its tolerance for layouts that have yet to climb, and are only ranked."""
_WHISPER = 0.02
"""Added to a water-filled factor, since a stream without any power has no slope either."""


class LogDet(torch.autograd.Function):
    """log2 det(I + X X^H) for X `[..., a, b]`. Its backward pass reuses the Cholesky factor."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        gram = matrix @ matrix.mH
        root = torch.linalg.cholesky(gram + identity(gram))
        ctx.save_for_backward(matrix, root)
        return 2 * root.diagonal(dim1=-2, dim2=-1).real.log2().sum(-1)

    @staticmethod
    def backward(ctx: Any, *shares: Tensor) -> Tensor:
        matrix, root = ctx.saved_tensors
        return torch.cholesky_solve(matrix, root) * (2 / math.log(2) * shares[0])[..., None, None]


class Covariances:
    """For the sum capacity of any uplink, the covariances' factors ascend beside the positions."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer

    def first(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """As `begin`, but with equal powers, which tie no antenna to where it happens to start."""
        values, factor = self.begin(points)
        return values, torch.view_as_real(identity(torch.view_as_complex(factor))).expand_as(factor)

    def begin(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Rough values of new layouts, and factors to start from."""
        problem = self._scorer.problem
        filled = self._scorer.fill(points.flatten(0, 1), _samples(points), _RANKING)
        factor = filled.factor.unflatten(0, points.shape[:2])
        # With entries of about 1, a factor's step changes the capacity as a position's does.
        factor = factor * (problem.antennas / problem.power).sqrt()[..., None, None]
        factor = torch.nn.functional.pad(factor, (0, problem.antennas - factor.shape[-1]))
        factor = factor + _WHISPER * identity(factor)
        return filled.capacity.view(points.shape[:2]), torch.view_as_real(factor)

    def differentiate(self, points: Tensor, factor: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The values, their factors, and the slopes of the points and of any factors to ascend."""
        free = [t.detach().requires_grad_() for t in (points, factor)]
        with torch.enable_grad():
            sent = at_full_power(self._scorer.problem, free[1])
            streams = (self._scorer.channels(free[0]) @ sent).mT.flatten(-3, -2)
            values = LogDet.apply(streams if streams.shape[-2] <= streams.shape[-1] else streams.mT)
            return values.detach(), factor, list(torch.autograd.grad(values.sum(), free))


class Allocations:
    """The scorer finds the powers and the gradients, each time from those of the step before."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer, self._samples = scorer, torch.zeros(0)
        # The kernel goes on from the covariances of the step before, so a rough tolerance serves.
        self._tolerance = _RANKING if in_kernel(scorer) else _ROUGH

    def begin(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Afresh, since a user who was left out of a parent layout would stay out."""
        values, _, factor = self._scorer.measured(
            points.flatten(0, 1), _samples(points), None, _RANKING
        )
        return values.view(points.shape[:2]), factor.unflatten(0, points.shape[:2])

    first = begin

    def differentiate(self, points: Tensor, factor: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        shape = points.shape[:2]
        if len(self._samples) != shape.numel():
            self._samples = _samples(points)
        values, slope, factor = self._scorer.gradient(
            points.flatten(0, 1), self._samples, factor.flatten(0, 1), self._tolerance
        )
        return (
            values.view(shape),
            factor.reshape(*shape, *factor.shape[1:]),
            [slope.view_as(points)],
        )


Sender = Covariances | Allocations


def in_kernel(scorer: Scorer) -> bool:
    """Whether the kernel water-fills one channel for each layout, which is quickest by far."""
    return scorer.problem.plain and scorer.in_kernel


def sender_of(scorer: Scorer) -> Sender:
    """Where water-filling at every step would be slow, the covariances ascend instead."""
    slow = scorer.problem.plain and not scorer.in_kernel
    return Covariances(scorer) if slow else Allocations(scorer)


def _samples(points: Tensor) -> Tensor:
    count, batch = points.shape[:2]
    return torch.arange(count * batch, device=points.device).remainder_(batch)
