"""The model in plain torch, for `torch.compile`, `torch.export`, `vmap` and any device.

Nothing here checks or branches on a value, and the arithmetic is in the precision of the inputs.
"""

import math

import torch
from torch import Tensor

from fastorch.tensors import identity, log_abs_det

__all__ = ["capacity", "channel"]

_FEW_PATHS = 64
"""Up to this many paths in all, one complex exponential is quicker than a cosine and a sine."""


def channel(
    gain: Tensor, aoa: Tensor, aod: Tensor, positions: Tensor, bs_positions: Tensor
) -> Tensor:
    """The channel matrices of paths between lines, in plain torch and without checks.

    $$G_{m,n} = Σ_l γ_l exp(−j 2π q_m cos β_l) exp(j 2π p_n cos θ_l)$$

    Args:
        gain: γ, `[..., U, L]`.
        aoa: β in radians, `[..., U, L]`.
        aod: θ in radians, `[..., U, L]`.
        positions: p in wavelengths, `[..., U, N]`.
        bs_positions: q in wavelengths, `[..., M]`.

    Returns:
        G, `[..., U, M, N]`.

    Examples:
        >>> gain, angle = torch.ones(1, 1), torch.zeros(1, 1)  # one path, along both axes
        >>> positions, bs_positions = torch.tensor([[0, 0.25]]), torch.zeros(1)
        >>> g = ft.functional.channel(gain, angle, angle, positions, bs_positions)
        >>> g.angle().rad2deg().round().tolist()
        [[[0.0, 90.0]]]
    """
    receive = _wave(bs_positions[..., None, :, None], aoa, -2 * math.pi)
    transmit = gain.unsqueeze(-1) * _wave(positions.unsqueeze(-2), aod, 2 * math.pi, -1)
    receive, transmit = _promoted(receive, transmit)
    return receive @ transmit


def _wave(positions: Tensor, angles: Tensor, wavenumber: float, axis: int = -2) -> Tensor:
    cosines = angles.cos().unsqueeze(axis)
    if not torch.compiler.is_compiling() and cosines.numel() <= _FEW_PATHS:
        return (positions * (cosines * (1j * wavenumber))).exp()
    phase = positions * (wavenumber * cosines)
    return torch.complex(phase.cos(), phase.sin())


def _promoted(one: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    if one.dtype == other.dtype:
        return one, other
    dtype = torch.promote_types(one.dtype, other.dtype)
    return one.to(dtype), other.to(dtype)


def capacity(channel: Tensor, covariance: Tensor) -> Tensor:
    """The sum capacity of given matrices, in plain torch and without checks.

    $$C = log_2 det(I + Σ_u G_u Q_u G_u^H)$$

    Args:
        channel: G, `[..., U, M, N]`.
        covariance: Q, `[..., U, N, N]`, used as given.

    Returns:
        `[...]`, in bit/s/Hz.

    Examples:
        >>> identity = torch.eye(2, dtype=torch.complex128)[None]
        >>> round(ft.functional.capacity(identity, 3 * identity).item(), 6)  # 2 log2(1 + 3)
        4.0
    """
    channel, covariance = _promoted(channel, covariance)
    users, rows, antennas = channel.shape[-3:]
    if rows <= users * antennas:
        product = (channel @ covariance @ channel.mH).sum(-3)
    else:  # det(I + Q G^H G), on the smaller side
        stacked = channel.movedim(-3, -2).flatten(-2)
        product = (covariance @ (stacked.mH @ stacked).unflatten(-2, (users, -1))).flatten(-3, -2)
    return log_abs_det(product + identity(product)) / math.log(2)
