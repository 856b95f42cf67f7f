"""The relaxation behind Theorems 1 and 2: each user drives their paths directly."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.base import batch_shape
from fastorch.channels.plane_waves import receive_factor
from fastorch.model.memory import capacity_bytes
from fastorch.model.problem import Problem
from fastorch.model.work import Work
from fastorch.objectives.allocation import waterfill
from fastorch.tensors import squared


def each_sample(problem: Problem, formula: Callable[[Work], Tensor]) -> Tensor:
    """`formula`, chunk by chunk of a working copy, in the caller's shape and precision.

    Over an ensemble it is the members' mean or quantile.
    """
    with torch.no_grad():
        work = Work.of(problem)
        each = capacity_bytes(work)
        limits.check_bytes("one channel", each / work.members.count, "use fewer users or paths")
        parts = work.chunks(limits.chunk_size(each)) if len(work) else ()
        values = [part.members.combine(formula(part.flat)) for _, part in parts]
        joined = torch.cat([work.power.new_zeros(0), *values])
    return joined.reshape(batch_shape(problem.paths)).to(problem.paths.dtype)


def path_channels(problem: Work) -> Tensor:
    """√(N P) √M A_R Γ `[B, U, K, L]`, so that a power budget of 1 stands for P."""
    return receive_factor(problem) * (problem.mask.sum(-1) * problem.power).sqrt()[..., None, None]


def narrowed(channels: Tensor) -> Tensor:
    """Channels `[..., K, L]` with the same capacities, and at most K columns."""
    if channels.shape[-1] <= channels.shape[-2]:
        return channels
    return torch.linalg.qr(channels.mH, mode="r").R.mH


def dual_capacity(channels: Tensor, rival: Tensor | None = None) -> Tensor:
    """`[B]`: at least the sum capacity of `channels` at unit power, however well it is solved.

    The log-det is concave, so its tangent at any covariance lies above it, and the tangent's
    maximum puts each user's power on one eigenvector. At the optimum nothing is added. Work stops
    early where the capacity proves to be above a `rival` bound `[B]`.
    """
    filling = waterfill.fill(channels, channels.real.new_ones(()), 1e-15, enough=rival)
    noise = waterfill.noise_factor(channels @ filling.factor)
    white = torch.linalg.solve_triangular(noise[:, None], channels, upper=False)
    best = torch.linalg.eigvalsh(white.mH @ white)[..., -1]
    gap = best - squared(white @ filling.factor).sum((-2, -1))
    return filling.capacity + gap.clamp_min(0).sum(-1) / math.log(2)
