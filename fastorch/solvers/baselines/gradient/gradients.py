"""The oracles that supply an ascent with values, gradients and transmit covariances.

Layouts are `[S, B, A, 2]`, for S starts, and their factors and values have the same leading axes.
"""

import math
from typing import Any

import torch
from torch import Tensor

from fastorch.model.evaluation.parametrisations import at_full_power
from fastorch.model.scoring.scorer import Scorer
from fastorch.tensors import identity

_ASCENT_TOLERANCE = 1e-5
"""The inner solver's tolerance during the ascent: far below what one of Adam's steps changes."""
_RANKING_TOLERANCE = 1e-2
"""The inner solver's tolerance for new layouts, which are only ranked."""
_LEAST_AMPLITUDE = 0.02
"""What is added to a water-filled factor's diagonal, since an unpowered stream has no gradient."""


class LogDet(torch.autograd.Function):
    """log2 det(I + X X^H) for X `[..., a, b]`. Its backward pass reuses the Cholesky factor."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        gram = matrix @ matrix.mH
        root = torch.linalg.cholesky(gram + identity(gram))
        ctx.save_for_backward(matrix, root)
        return 2 * root.diagonal(dim1=-2, dim2=-1).real.log2().sum(-1)

    @staticmethod
    def backward(ctx: Any, *grad_outputs: Tensor) -> Tensor:
        matrix, root = ctx.saved_tensors
        return (
            torch.cholesky_solve(matrix, root)
            * (2 / math.log(2) * grad_outputs[0])[..., None, None]
        )


class Covariances:
    """An oracle for an uplink's sum capacity. Covariance factors ascend beside the positions."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer

    def first(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Like `begin`, but with equal powers, which do not favour an antenna's starting place."""
        values, factor = self.begin(points)
        return values, torch.view_as_real(identity(torch.view_as_complex(factor))).expand_as(factor)

    def begin(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return rough values of new layouts, and factors to start from."""
        problem = self._scorer.problem
        filled = self._scorer.fill(points.flatten(0, 1), _samples(points), _RANKING_TOLERANCE)
        factor = filled.factor.unflatten(0, points.shape[:2])
        # With entries of about 1, a factor's step changes the capacity as a position's does.
        factor = factor * (problem.antennas / problem.power).sqrt()[..., None, None]
        factor = torch.nn.functional.pad(factor, (0, problem.antennas - factor.shape[-1]))
        factor = factor + _LEAST_AMPLITUDE * identity(factor)
        return filled.capacity.view(points.shape[:2]), torch.view_as_real(factor)

    def differentiate(self, points: Tensor, factor: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The values, their factors, and the gradients in the points and in the factors."""
        free = [t.detach().requires_grad_() for t in (points, factor)]
        with torch.enable_grad():
            sent = at_full_power(self._scorer.problem, free[1])
            streams = (self._scorer.channels(free[0]) @ sent).mT.flatten(-3, -2)
            values = LogDet.apply(streams if streams.shape[-2] <= streams.shape[-1] else streams.mT)
            return values.detach(), factor, list(torch.autograd.grad(values.sum(), free))


class Allocations:
    """An oracle whose scorer optimises the powers at each step, from those of the step before."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer, self._samples = scorer, torch.zeros(0)
        # The kernel continues from the previous step's covariances, so a loose tolerance is enough.
        self._tolerance = _RANKING_TOLERANCE if in_kernel(scorer) else _ASCENT_TOLERANCE

    def begin(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return rough values and factors of new layouts.

        There is no warm start, because a user without power in the parent layout would get none.
        """
        values, _, factor = self._scorer.measured(
            points.flatten(0, 1), _samples(points), None, _RANKING_TOLERANCE
        )
        return values.view(points.shape[:2]), factor.unflatten(0, points.shape[:2])

    first = begin

    def differentiate(self, points: Tensor, factor: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The values, their factors, and a list that holds the gradient in the points."""
        shape = points.shape[:2]
        if len(self._samples) != shape.numel():
            self._samples = _samples(points)
        values, gradient, factor = self._scorer.gradient(
            points.flatten(0, 1), self._samples, factor.flatten(0, 1), self._tolerance
        )
        return (
            values.view(shape),
            factor.reshape(*shape, *factor.shape[1:]),
            [gradient.view_as(points)],
        )


GradientOracle = Covariances | Allocations


def in_kernel(scorer: Scorer) -> bool:
    """Whether the kernel water-fills one channel for each layout, which is quickest by far."""
    return scorer.problem.plain and scorer.in_kernel


def oracle_for(scorer: Scorer) -> GradientOracle:
    """Choose the oracle. Where water-filling at every step is slow, the covariances ascend."""
    slow = scorer.problem.plain and not scorer.in_kernel
    return Covariances(scorer) if slow else Allocations(scorer)


def _samples(points: Tensor) -> Tensor:
    """The sample number of each layout, once the axes S and B are flattened."""
    count, batch = points.shape[:2]
    return torch.arange(count * batch, device=points.device).remainder_(batch)
