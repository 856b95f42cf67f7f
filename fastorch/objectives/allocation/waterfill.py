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
"""The limit on sweeps, only as a safeguard. A channel that reaches it is reported unconverged."""
_STEP_SIZES = torch.cat(
    [0.8 ** torch.arange(26.0, device="cpu").double(), torch.zeros(1, device="cpu")]
)
"""The step sizes that `fill_shared` tries. They reach below 1/U, which is known to improve."""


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
        """Q = V V^H, `[..., U, N, N]`."""
        return self.factor @ self.factor.mH

    def warn_if_unconverged(self) -> None:
        """Give a `ConvergenceWarning` if any channel did not converge."""
        if not self.converged.all():
            warn(
                f"water-filling did not converge on {int((~self.converged).sum())} channels; "
                "their capacity is achievable but may be slightly low",
                ConvergenceWarning,
            )


def mode_powers(gains: Tensor, power: Tensor, weights: Tensor | None = None) -> Tensor:
    """The powers `[..., K]` that maximise Σ weight · log(1 + p·gain) within `power` `[...]`.

    Modes without gain get nothing, so a blocked user stays silent.
    """
    widths = torch.ones_like(gains) if weights is None else weights.expand_as(gains)
    gains = gains * widths
    best = gains.amax(-1, keepdim=True)
    live = gains > (1e-15 * best).clamp_min(1e-280)
    # Floors are measured from the lowest, or a weak user's power would be lost to rounding.
    floors = torch.where(live, 1 / gains - 1 / best, torch.inf)
    ascending, order = floors.sort()
    sorted_widths = torch.where(live, widths, 1.0).gather(-1, order)
    level = (
        (power[..., None] + (sorted_widths * ascending).cumsum(-1)) / sorted_widths.cumsum(-1)
    ).amin(-1, True)
    return torch.where(live, widths * (level - floors).clamp_min(0), 0.0)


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


def decoded_rates(channels: Tensor, covariance: Tensor, capacity: Tensor) -> Tensor:
    """`[R, U]`: each user's part of `capacity`, when they are decoded in the order listed."""
    channels, covariance = channels[:, 1:], covariance[:, 1:]
    partial_sums, received = [torch.zeros_like(capacity)], identity(channels.mT)
    for channel, sent in zip(channels.unbind(1)[::-1], covariance.unbind(1)[::-1], strict=True):
        received = received + channel @ sent @ channel.mH
        partial_sums.append(torch.linalg.slogdet(received).logabsdet / math.log(2))
    return torch.stack([*partial_sums, capacity], -1).diff(dim=-1).flip(-1).clamp_min(0)


def fill(
    channels: Tensor,
    power: Tensor,
    tolerance: float = TOLERANCE,
    start: Tensor | None = None,
    enough: Tensor | None = None,
) -> Filling:
    """Iterative water-filling on complex128 `[..., U, K, N]`, from the factors `start` if given.

    A channel also stops once its capacity passes `enough` `[...]`.
    """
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
        if enough is not None:
            rising &= reached <= enough.flatten()[active]
        factor[active], value[active] = factors, reached
        active = active[rising]
    converged = torch.ones_like(value, dtype=torch.bool).index_fill(0, active, False)
    shape = (*batch, users, antennas, antennas)
    return Filling(factor.reshape(shape), value.reshape(batch), converged.reshape(batch))


def fill_shared(channels: Tensor, total: Tensor, tolerance: float, start: Tensor) -> Filling:
    """As `fill` on `[R, U, K, N]`, but the users share the power `total` `[R]`.

    All users water-fill at once to one level, each against the others' last covariances. That may
    overshoot, so the covariances move towards it only as far as the capacity rises.
    """
    covariance, rows = start @ start.mH, torch.arange(len(channels), device=channels.device)
    for _ in range(MAX_SWEEPS):
        if not len(rows):
            break
        matrices, current = channels[rows], covariance[rows]
        received = (matrices @ current @ matrices.mH).sum(1)
        root = torch.linalg.cholesky(received + identity(received))
        whitened = torch.linalg.solve_triangular(root[:, None], matrices, upper=False)
        gram = whitened.mH @ whitened
        alone = torch.linalg.solve_ex(identity(gram) - gram @ current, gram).result.nan_to_num(
            0, 0, 0
        )
        gains, modes = torch.linalg.eigh((alone + alone.mH) / 2)
        powers = mode_powers(gains.flatten(1), total[rows]).view_as(gains)
        change = modes * powers[..., None, :] @ modes.mH - current
        eigenvalues = torch.linalg.eigvalsh((whitened @ change @ whitened.mH).sum(1))
        best, choice = (
            (eigenvalues[:, None] * _STEP_SIZES.to(eigenvalues)[:, None])
            .log1p()
            .nan_to_num(-math.inf)
            .sum(-1)
            .max(-1)
        )
        covariance[rows] = current + change * _STEP_SIZES.to(eigenvalues)[choice, None, None, None]
        rows = rows[best > tolerance * root.diagonal(dim1=-2, dim2=-1).real.log().sum(-1) + 1e-17]
    powers, modes = torch.linalg.eigh(covariance)
    factor = modes * powers.clamp_min(0).sqrt()[..., None, :]
    converged = torch.ones_like(total, dtype=torch.bool).index_fill(0, rows, False)
    return Filling(factor, streams_capacity(channels @ factor), converged)


def iterative_water_fill(channels: Any, power: Any) -> Tensor:
    """The covariances `[..., U, N, N]` that maximise log det(I + Σ G Q G^H). Not differentiable.

    Args:
        channels: G, `[..., U, M, N]`.
        power: each user's trace limit (a ratio to noise, not dB); one number, `[U]` or `[..., U]`.

    Raises:
        ValueError: if a value is not finite, or a power is negative.

    Examples:
        >>> channels = torch.tensor([[[1, 0], [0, 0.5]]], dtype=torch.complex128)
        >>> ft.iterative_water_fill(channels, power=5).real.round(decimals=6)[0].diag().tolist()
        [4.0, 1.0]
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
