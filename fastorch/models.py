"""Ready-made channels for `ChannelModel`. They are plain torch, to use or to copy and change.

Each argument has the leading axis R, and each result is `[R, U, M, N]`. Lengths are in wavelengths.
An array lies along x, or in the plane of x and y. Directions are cosines to those axes, as in
`Paths`: `[R, U, L]` to x alone, or `[R, U, L, 2]`. A path's phase is exp(+j2π p·departure) at a
user's antenna p, and exp(−j2π q·arrival) at the base station's q. `departure` may be left out if
each user has one antenna that stands still. docs/ready.md has the equations.
"""

import math

import torch
from torch import Tensor

__all__ = ["near_field", "pinching", "rotatable", "surface"]


def near_field(
    positions: Tensor,
    bs_positions: Tensor,
    gain: Tensor,
    source: Tensor,
    departure: Tensor | None = None,
) -> Tensor:
    """Spherical waves at the base station: γ (r₀/r) exp(−j2π(r − r₀)) at a distance r.

    Args:
        gain: γ `[R, U, L]`, what reaches the base station's origin from r₀ away.
        source: where each path comes from, `[R, U, L, 2]` or `[R, U, L, 3]`: a user or a scatterer.
    """
    antennas, source = _points(bs_positions, 2)[:, None, :, None], _points(source, 3)[:, :, None]
    distance, reference = (source - antennas).norm(dim=-1), source.norm(dim=-1)
    # The difference of the squares, since r − r₀ itself would lose its digits far away.
    extra = (antennas * (antennas - 2 * source)).sum(-1) / (distance + reference)
    return (reference / distance * _wave(extra)) @ _sent(positions, gain, departure)


def surface(
    positions: Tensor,
    bs_positions: Tensor,
    phases: Tensor,
    in_gain: Tensor,
    in_arrival: Tensor,
    out_gain: Tensor,
    out_departure: Tensor,
    out_arrival: Tensor,
    in_departure: Tensor | None = None,
    gain: Tensor | None = None,
    arrival: Tensor | None = None,
    departure: Tensor | None = None,
) -> Tensor:
    """A reflecting surface of elements half a wavelength apart: G_out diag(exp(jφ)) G_in + G.

    Args:
        phases: φ, `[R, K]` for a line of elements or `[R, Kx, Ky]` for a grid.
        in_gain, in_arrival, in_departure: the paths from each user to the surface, `[R, U, L]`.
        out_gain, out_departure, out_arrival: those from it to the base station, `[R, 1, L]`.
        gain, arrival, departure: any direct paths.
    """
    sides = [0.5 * torch.arange(count).to(phases) for count in phases.shape[1:]]
    elements = torch.cartesian_prod(*sides)[None]
    inward = _heard(elements, in_arrival) @ _sent(positions, in_gain, in_departure)
    outward = _sent(elements[:, None], out_gain, out_departure)
    turned = torch.exp(1j * phases.flatten(1))[:, None, :, None] * inward
    reflected = _heard(bs_positions, out_arrival) @ (outward @ turned)
    if gain is None and arrival is None:
        return reflected
    if gain is None or arrival is None:
        raise ValueError("direct paths need both gain and arrival")
    return reflected + _heard(bs_positions, arrival) @ _sent(positions, gain, departure)


def rotatable(
    positions: Tensor,
    bs_positions: Tensor,
    boresight: Tensor,
    gain: Tensor,
    arrival: Tensor,
    departure: Tensor | None = None,
    exponent: Tensor | float = 2.0,
) -> Tensor:
    """Base station antennas that turn, with the power gain 2(2p + 1) cos²ᵖ ε at ε off boresight.

    They hear nothing from behind. Paths come from the side that the array faces.

    Args:
        boresight: in radians from broadside. `[R, M]` turns towards positive `arrival` along x;
            `[R, M, 2]` then tilts towards y too.
        exponent: p, a number or `[R]`. More is narrower.
    """
    turn, tilt, _ = _points(boresight, 2)[:, None, :, None].unbind(-1)
    x, y, _ = _points(arrival, 3)[:, :, None].unbind(-1)
    ahead = (1 - x**2 - y**2).clamp_min(1e-30).sqrt()
    cosine = (x * turn.sin() + ahead * turn.cos()) * tilt.cos() + y * tilt.sin()
    p = torch.as_tensor(exponent, dtype=cosine.dtype, device=cosine.device).reshape(-1, 1, 1, 1)
    pattern = (4 * p + 2).sqrt() * cosine.clamp_min(1e-30) ** p * (cosine > 0)
    return (pattern * _heard(bs_positions, arrival)) @ _sent(positions, gain, departure)


def pinching(
    positions: Tensor,
    bs_positions: Tensor,
    user: Tensor,
    guide: Tensor | None = None,
    index: Tensor | float = 1.4,
    loss_db: Tensor | float = 0.0,
) -> Tensor:
    """Each antenna slides along a waveguide of its own, which runs along x from a feed at 0.

    At x, and r from a user's antenna, G is 10^(−loss·x/20) exp(−j2π(index·x + r)) / (4πr).

    Args:
        user: `[R, U, 3]`, the origin of each user's array: along, across and below the guides.
        guide: `[R, M]`, how far across each guide lies, beyond any y of `bs_positions`.
        index, loss_db: the guides' refractive index, and their loss over a wavelength; each a
            number, `[R]` or `[R, M]`.
    """
    x, y, z = _points(bs_positions, 2).unbind(-1)
    pinches = torch.stack([x, y if guide is None else y + guide, z], -1)
    antennas = user[:, :, None] + _points(positions, 3)
    distance = (antennas[:, :, None] - pinches[:, None, :, None]).norm(dim=-1)
    slowness, loss = (torch.as_tensor(v, dtype=x.dtype, device=x.device) for v in (index, loss_db))
    slowness, loss = (v if v.ndim > 1 else v[..., None] for v in (slowness, loss))
    inside = 10 ** (-loss * x / 20) * _wave(slowness * x)
    return inside[:, None, :, None] * _wave(distance) / (4 * math.pi * distance)


def _wave(cycles: Tensor) -> Tensor:
    return torch.exp(-2j * math.pi * cycles)


def _points(values: Tensor, axes: int) -> Tensor:
    """With a last axis of x, y and z. With only so many `axes`, the values are x."""
    values = values[..., None] if values.ndim == axes else values
    return torch.nn.functional.pad(values, (0, 3 - values.shape[-1]))


def _heard(antennas: Tensor, arrival: Tensor) -> Tensor:
    """`[R, U, M, L]`."""
    return _wave(_points(antennas, 2)[:, None] @ _points(arrival, 3).mT)


def _sent(antennas: Tensor, gain: Tensor, departure: Tensor | None) -> Tensor:
    """`[R, U, L, N]`."""
    if departure is not None:
        return gain[..., None] * _wave(-_points(departure, 3) @ _points(antennas, 3).mT)
    if antennas.shape[2] > 1:
        raise ValueError("users with several antennas need the paths' departure")
    return gain[..., None] + 0j
