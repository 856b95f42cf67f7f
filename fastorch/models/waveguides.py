"""Pinching antennas, which slide along waveguides."""

import math

import torch
from torch import Tensor

from fastorch.models.steering import _points, _wave


def pinching(
    positions: Tensor,
    bs_positions: Tensor,
    user: Tensor,
    guide: Tensor | None = None,
    index: Tensor | float = 1.4,
    loss_db: Tensor | float = 0.0,
) -> Tensor:
    """Each antenna slides along a waveguide of its own, which runs along x from a feed at 0.

    At x, and r from a user's antenna, with the refractive index n and the loss α,

    $$G = 10^{−α x / 20} exp(−j 2π (n x + r)) / (4π r)$$

    Args:
        positions: the users' antennas, which the search supplies.
        bs_positions: the base station's, likewise.
        user: `[R, U, 3]`, the origin of each user's array: along, across and below the guides.
        guide: `[R, M]`, how far across each guide lies, beyond any y of `bs_positions`.
        index: n; a number, `[R]` or `[R, M]`.
        loss_db: α, in dB over a wavelength; likewise.

    Examples:
        >>> model = ft.ChannelModel(ft.models.pinching, users=1, user=[[[12.0, 0.0, 5.0]]])
        >>> problem = ft.Problem(model, ft.FixedArray(1), ft.FluidArray(1, size=20), snr_db=40)
        >>> round(ft.solve(problem).bs_positions.item(), 1)  # right above the user
        12.0
    """
    x, y, z = _points(bs_positions, 2).unbind(-1)
    pinches = torch.stack([x, y if guide is None else y + guide, z], -1)
    antennas = user[:, :, None] + _points(positions, 3)
    distance = (antennas[:, :, None] - pinches[:, None, :, None]).norm(dim=-1)
    refractive_index, loss = (
        torch.as_tensor(v, dtype=x.dtype, device=x.device) for v in (index, loss_db)
    )
    refractive_index, loss = (v if v.ndim > 1 else v[..., None] for v in (refractive_index, loss))
    inside = 10 ** (-loss * x / 20) * _wave(refractive_index * x)
    return inside[:, None, :, None] * _wave(distance) / (4 * math.pi * distance)


def multi_pinch(
    positions: Tensor,
    bs_positions: Tensor,
    user: Tensor,
    guide: Tensor | None = None,
    index: Tensor | float = 1.4,
    loss_db: Tensor | float = 0.0,
    radiated: Tensor | float | None = None,
) -> Tensor:
    """Waveguides with several pinches and one feed each. The result is `[R, U, K, N]` for K guides.

    The base station is one `FluidArray(pinches, size, min_spacing, feeds=1)` for each guide, all
    with the same number of pinches. A guide's row is the sum over its pinches of their `pinching`
    channels, each with the fraction p of the feed's power:

    $$G = Σ_m p_m^{1/2} G_m$$

    The pinches may be listed in any order. The wave meets them by rising x.

    Args:
        positions: the users' antennas, which the search supplies.
        bs_positions: the pinches, guide by guide, likewise.
        user: `[R, U, 3]`, as for `pinching`.
        guide: `[R, K]`, how far across each guide lies. By default there is one guide, at 0.
        index: the refractive index; a number, `[R]` or `[R, K]`.
        loss_db: the loss in dB over a wavelength; likewise.
        radiated: the fraction of the power reaching a pinch that it radiates, so that later pinches
            get less; likewise. By default a guide's pinches share all its power equally.

    Raises:
        ValueError: if the guides cannot share the pinches equally, or `radiated` is no fraction.

    Examples:
        >>> model = ft.ChannelModel(ft.models.multi_pinch, users=1, user=[[[5.0, 0.0, 4.0]]])
        >>> fluid = ft.FluidArray(3, size=10, min_spacing=0.5, feeds=1)
        >>> problem = ft.Problem(model, ft.FixedArray(1), fluid)
        >>> ft.channel(problem, bs_positions=[4.0, 5.0, 6.0]).shape  # three pinches, but one row
        torch.Size([1, 1, 1, 1])
    """
    guides = 1 if guide is None else guide.shape[-1]
    pinches, spare = divmod(bs_positions.shape[1], guides)
    if spare:
        raise ValueError(
            f"{guides} guides cannot share {bs_positions.shape[1]} pinches equally; give the base "
            "station one FluidArray(pinches, size, feeds=1) for each entry of guide"
        )
    along = _points(bs_positions, 2)[..., 0]

    def by_pinch(values: Tensor | float) -> Tensor:
        """A number, `[R]` or `[R, K]` as `[R, M]`."""
        values = torch.as_tensor(values, dtype=along.dtype, device=along.device)
        values = values if values.ndim > 1 else values[..., None]
        return values.expand(len(along), guides).repeat_interleave(pinches, 1)

    across = by_pinch(0.0 if guide is None else guide)
    each = pinching(positions, bs_positions, user, across, by_pinch(index), by_pinch(loss_db))
    if radiated is None:
        amplitude = by_pinch(pinches**-0.5)
    else:
        fraction = by_pinch(radiated)
        if ((fraction < 0) | (fraction > 1)).any():
            raise ValueError("radiated is a fraction of the power, so it must be from 0 to 1")
        earlier = along.unflatten(1, (guides, pinches)).argsort().argsort().flatten(1)
        amplitude = fraction.sqrt() * (1 - fraction) ** (earlier / 2)
    return (amplitude[:, None, :, None] * each).unflatten(2, (guides, pinches)).sum(3)
