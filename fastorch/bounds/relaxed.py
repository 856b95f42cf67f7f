"""The relaxation behind Theorems 1 and 2, in which each user feeds every path independently."""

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
    """Evaluate `formula` on each chunk of the problem's `Work`, without gradients.

    The result has the problem's batch shape and precision. For an ensemble it is the mean or the
    quantile over the members.
    """
    with torch.no_grad():
        work = Work.of(problem)
        sample_bytes = capacity_bytes(work)
        limits.check_bytes(
            "one channel", sample_bytes / work.members.count, "use fewer users or paths"
        )
        parts = work.chunks(limits.chunk_size(sample_bytes)) if len(work) else ()
        values = [part.members.combine(formula(part.flat)) for _, part in parts]
        joined = torch.cat([work.power.new_zeros(0), *values])
    return joined.reshape(batch_shape(problem.paths)).to(problem.paths.dtype)


def path_channels(problem: Work) -> Tensor:
    """The channels √(N P) √M A_R Γ, `[B, U, K, L]`, scaled so that a power of 1 stands for P."""
    return receive_factor(problem) * (problem.mask.sum(-1) * problem.power).sqrt()[..., None, None]


def narrowed(channels: Tensor) -> Tensor:
    """Reduce channels `[..., K, L]` to at most K columns, without changing their capacities."""
    if channels.shape[-1] <= channels.shape[-2]:
        return channels
    return torch.linalg.qr(channels.mH, mode="r").R.mH


def dual_capacity(channels: Tensor, cutoff: Tensor | None = None) -> Tensor:
    """An upper bound `[B]` on the sum capacity of `channels` at unit power, in bit/s/Hz.

    It holds however early the water-filling stops. The log-det is concave, so its tangent at any
    covariance lies above it, and the tangent's maximum puts each user's power on one eigenvector.
    At the optimum this duality gap is zero. The water-filling stops early where the capacity
    exceeds `cutoff` `[B]`, which is a bound that is already known.
    """
    filling = waterfill.fill(channels, channels.real.new_ones(()), 1e-15, enough=cutoff)
    noise = waterfill.noise_factor(channels @ filling.factor)
    whitened = torch.linalg.solve_triangular(noise[:, None], channels, upper=False)
    best = torch.linalg.eigvalsh(whitened.mH @ whitened)[..., -1]
    gap = best - squared(whitened @ filling.factor).sum((-2, -1))
    return filling.capacity + gap.clamp_min(0).sum(-1) / math.log(2)
