"""Water-filling in torch, for any channel matrices on any device."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from fastorch.errors import ConvergenceWarning, warn
from fastorch.tensors import as_tensor, identity, narrow, widen

TOLERANCE = 1e-12
"""Sweeps stop when one gains less than this many nats for each nat of capacity."""
MAX_SWEEPS = 5000


@dataclass(frozen=True)
class Filling:
    """The outcome of iterative water-filling."""

    factor: Tensor
    """V with Q = V V^H, `[..., U, N, streams]`."""
    capacity: Tensor
    """`[...]`, bit/s/Hz."""
    converged: Tensor

    @property
    def covariance(self) -> Tensor:
        return self.factor @ self.factor.mH

    def warn_if_unconverged(self) -> None:
        if not self.converged.all():
            warn(
                f"water-filling did not converge on {int((~self.converged).sum())} channels; "
                "their capacity is achievable but may be slightly low",
                ConvergenceWarning,
            )


def mode_powers(gains: Tensor, power: Tensor) -> Tensor:
    """The powers `[..., K]` that maximise Σ log(1 + p·gain) within `power` `[...]`.

    Modes without gain get nothing, so a blocked user stays silent.
    """
    best = gains.amax(-1, keepdim=True)
    live = gains > (1e-15 * best).clamp_min(1e-280)
    # Floors are measured from the lowest, or a weak user's power would be lost to rounding.
    floors = torch.where(live, 1 / gains - 1 / best, torch.inf)
    counts = torch.arange(1, gains.shape[-1] + 1, device=gains.device)
    level = ((power[..., None] + floors.sort().values.cumsum(-1)) / counts).amin(-1, keepdim=True)
    return torch.where(live, (level - floors).clamp_min(0), 0.0)


def water_fill(gram: Tensor, power: Tensor) -> Tensor:
    """V `[..., N, N]` such that V V^H is the best covariance for the whitened G^H G `gram`."""
    gains, modes = torch.linalg.eigh(gram)
    return modes * mode_powers(gains, power).sqrt()[..., None, :]


def noise_factor(streams: Tensor) -> Tensor:
    """Lower triangular C with C C^H = I + Σ X X^H, for received streams X `[..., U, K, N]`."""
    columns = streams.movedim(-3, -2).flatten(-2)
    received = columns @ columns.mH
    return torch.linalg.cholesky(received + identity(received))


def whitened_gram(matrix: Tensor, streams: Tensor, user: int | None = None) -> Tensor:
    """The Gram matrix of `matrix` `[..., K, n]` against noise and every stream but `user`'s."""
    if user is not None:
        streams = torch.cat([streams[..., :user, :, :], streams[..., user + 1 :, :, :]], -3)
    if streams.shape[-3]:
        matrix = torch.linalg.solve_triangular(noise_factor(streams), matrix, upper=False)
    return matrix.mH @ matrix


def streams_capacity(streams: Tensor) -> Tensor:
    """log2 det(I + Σ X X^H) for X = G V `[..., U, K, N]`: `[...]`."""
    return 2 * noise_factor(streams).diagonal(dim1=-2, dim2=-1).real.log2().sum(-1)


def fill(
    channels: Tensor, power: Tensor, tolerance: float = TOLERANCE, start: Tensor | None = None
) -> Filling:
    """Iterative water-filling on complex128 `[..., U, K, N]`, from the factors `start` if given."""
    *batch, users, rows, antennas = channels.shape
    count = math.prod(batch)
    power = power.detach().expand(*batch, users).reshape(count, users)
    channels = channels.detach().reshape(count, users, rows, antennas)
    factor = channels.new_zeros(count, users, antennas, antennas)
    if start is not None:
        factor.copy_(start.reshape(factor.shape))
    value = power.new_full((count,), -torch.inf)
    active = torch.arange(count, device=channels.device)
    for _ in range(MAX_SWEEPS):
        if not len(active):
            break
        matrices, factors = channels[active], factor[active]
        streams = matrices @ factors
        for u in range(users):
            factors[:, u] = water_fill(whitened_gram(matrices[:, u], streams, u), power[active, u])
            streams[:, u] = matrices[:, u] @ factors[:, u]
        reached = streams_capacity(streams)
        rising = (reached - value[active] > tolerance * reached) & (users > 1)
        factor[active], value[active] = factors, reached
        active = active[rising]
    converged = torch.ones_like(value, dtype=torch.bool).index_fill(0, active, False)
    shape = (*batch, users, antennas, antennas)
    return Filling(factor.reshape(shape), value.reshape(batch), converged.reshape(batch))


def iterative_water_fill(channels: Any, power: Any) -> Tensor:
    """The covariances `[..., U, N, N]` that maximise log det(I + Σ G Q G^H). Not differentiable.

    Args:
        channels: G, `[..., U, M, N]`.
        power: each user's trace limit (a ratio to noise, not dB); one number, `[U]` or `[..., U]`.
    """
    matrices = as_tensor("channels", channels, complex_ok=True)
    if matrices.ndim < 3 or 0 in matrices.shape[-3:]:
        raise ValueError(f"channels must have shape [..., U, M, N], not {list(matrices.shape)}")
    budget = widen(as_tensor("power", power)).to(matrices.device)
    if (budget < 0).any():
        raise ValueError("power must not be negative; it is a ratio, not dB")
    try:
        budget = budget.expand(matrices.shape[:-2])
    except RuntimeError as error:
        shapes = f"{list(matrices.shape[:-2])}, not {list(budget.shape)}"
        raise ValueError(f"power must be one number or broadcast to {shapes}") from error
    filling = fill(matrices.to(torch.complex128), budget)
    filling.warn_if_unconverged()
    single = matrices.dtype in (torch.float32, torch.complex64)
    return narrow(filling.covariance, torch.float32 if single else torch.float64)
