"""The relaxation behind Theorems 1 and 2: each user drives their paths directly."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from fastorch import limits
from fastorch.channels.matrix import receive_factor, sample_bytes
from fastorch.errors import NotApplicableError
from fastorch.geometry.arrays import FluidArray
from fastorch.model.problem import Problem, require_plain, working_copy
from fastorch.objectives import waterfill
from fastorch.tensors import squared


def each_sample(problem: Problem, name: str, formula: Callable[[Problem], Tensor]) -> Tensor:
    """`formula` on a working copy, chunk by chunk, in the caller's shape and precision."""
    with torch.no_grad():
        work = working_copy(problem)
        require_plain(work, name, "there is none for it")
        if isinstance(work.base_station, FluidArray):
            raise NotApplicableError(
                f"{name} needs a fixed base station; with base_station=FixedArray(positions=...) "
                "it holds for that one layout"
            )
        limits.check_bytes("one channel", sample_bytes(work), "use fewer users or paths")
        step = limits.chunk_size(sample_bytes(work))
        parts = [formula(work[first : first + step]) for first in range(0, len(work), step)]
        values = torch.cat([work.power.new_zeros(0), *parts])
    return values.reshape(problem.paths.shape[:-2]).to(problem.paths.dtype)


def path_channels(problem: Problem) -> Tensor:
    """√(N P) √M A_R Γ `[B, U, K, L]`, so that a power budget of 1 stands for P."""
    return receive_factor(problem) * (problem.mask.sum(-1) * problem.power).sqrt()[..., None, None]


def dual_capacity(channels: Tensor) -> Tensor:
    """`[B]`: at least the sum capacity of `channels` at unit power, however well it is solved.

    The log-det is concave, so its tangent at any covariance lies above it, and the tangent's
    maximum puts each user's power on one eigenvector. At the optimum nothing is added.
    """
    filling = waterfill.fill(channels, channels.real.new_ones(()), 1e-15)
    noise = waterfill.noise_factor(channels @ filling.factor)
    white = torch.linalg.solve_triangular(noise[:, None], channels, upper=False)
    best = torch.linalg.eigvalsh(white.mH @ white)[..., -1]
    gap = best - squared(white @ filling.factor).sum((-2, -1))
    return filling.capacity + gap.clamp_min(0).sum(-1) / math.log(2)
