"""Channels of an ordinary array: spherical waves, a reflecting surface, and antennas that turn."""

import torch
from torch import Tensor

from fastorch.models.steering import _points, _receive, _transmit, _wave


def near_field(
    positions: Tensor,
    bs_positions: Tensor,
    gain: Tensor,
    source: Tensor,
    departure: Tensor | None = None,
) -> Tensor:
    """Spherical waves at the base station. An antenna at the distance r from a source receives

    $$γ (r_0 / r) exp(−j 2π (r − r_0))$$

    Args:
        positions: the users' antennas, which the search supplies.
        bs_positions: the base station's, likewise.
        gain: γ `[R, U, L]`, what reaches the base station's origin from r₀ away.
        source: where each path comes from, `[R, U, L, 2]` or `[R, U, L, 3]`: a user or a scatterer.
        departure: each path's direction at its user, if users have several antennas or move.

    Examples:
        >>> data = {"gain": [[[1.0]]], "source": [[[[3.0, 4.0]]]]}
        >>> model = ft.ChannelModel(ft.models.near_field, users=1, **data)
        >>> problem = ft.Problem(model, ft.FixedArray(1), ft.FixedArray(positions=[0, 3]))
        >>> ft.channel(problem).abs().flatten().round(decimals=6).tolist()  # 5/5 and 5/4
        [1.0, 1.25]
    """
    antennas, source = _points(bs_positions, 2)[:, None, :, None], _points(source, 3)[:, :, None]
    distance, reference = (source - antennas).norm(dim=-1), source.norm(dim=-1)
    # Use the difference of the squares, since r − r₀ itself would lose its digits far away.
    extra = (antennas * (antennas - 2 * source)).sum(-1) / (distance + reference)
    return (reference / distance * _wave(extra)) @ _transmit(positions, gain, departure)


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
    """A reflecting surface (RIS) of elements half a wavelength apart, and any direct paths.

    $$G = G_{out} diag(exp(j φ)) G_{in} + G_{direct}$$

    Args:
        positions: the users' antennas, which the search supplies.
        bs_positions: the base station's, likewise.
        phases: φ in radians, `[R, K]` for a line of elements or `[R, Kx, Ky]` for a grid.
        in_gain: the gains of the paths from each user to the surface, `[R, U, L]`.
        in_arrival: the directions of those incoming paths at the surface.
        out_gain: the gains of the paths from the surface to the base station, `[R, 1, L]`.
        out_departure: the directions of those outgoing paths at the surface.
        out_arrival: the directions of the outgoing paths at the base station.
        in_departure: the directions of the incoming paths at the users, as `departure`.
        gain: the gains of any direct paths, `[R, U, L]`.
        arrival: the directions of the direct paths at the base station.
        departure: each path's direction at its user, if users have several antennas or move.

    Examples:
        >>> data = dict.fromkeys(("in_gain", "out_gain"), [[[1.0]]])
        >>> data |= dict.fromkeys(("in_arrival", "out_departure", "out_arrival"), [[[0.3]]])
        >>> model, one = ft.ChannelModel(ft.models.surface, users=1, **data), ft.FixedArray(1)
        >>> problem = ft.Problem(model, one, one, snr_db=0, variables={"phases": ft.Phases(4)})
        >>> round(2 ** ft.solve(problem).value.item(), 3)  # 1 + 4²
        17.0
    """
    sides = [0.5 * torch.arange(count).to(phases) for count in phases.shape[1:]]
    elements = torch.cartesian_prod(*sides)[None]
    inward = _receive(elements, in_arrival) @ _transmit(positions, in_gain, in_departure)
    outward = _transmit(elements[:, None], out_gain, out_departure)
    shifted = torch.exp(1j * phases.flatten(1))[:, None, :, None] * inward
    reflected = _receive(bs_positions, out_arrival) @ (outward @ shifted)
    if gain is None and arrival is None:
        return reflected
    if gain is None or arrival is None:
        raise ValueError("direct paths need both gain and arrival")
    return reflected + _receive(bs_positions, arrival) @ _transmit(positions, gain, departure)


def rotatable(
    positions: Tensor,
    bs_positions: Tensor,
    boresight: Tensor,
    gain: Tensor,
    arrival: Tensor,
    departure: Tensor | None = None,
    exponent: Tensor | float = 2.0,
) -> Tensor:
    """Base station antennas that turn. At ε off boresight their power gain is

    $$2 (2p + 1) cos^{2p} ε$$

    They receive nothing from behind. Paths come from the side that the array faces.

    Args:
        positions: the users' antennas, which the search supplies.
        bs_positions: the base station's, likewise.
        boresight: in radians from broadside. `[R, M]` turns towards positive `arrival` along x;
            `[R, M, 2]` then tilts towards y too.
        gain: each path's gain, `[R, U, L]`.
        arrival: each path's direction at the base station.
        departure: each path's direction at its user, if users have several antennas or move.
        exponent: p, a number or `[R]`. A larger one gives a narrower pattern.

    Examples:
        >>> model = ft.ChannelModel(ft.models.rotatable, 1, gain=[[[1.0]]], arrival=[[[0.5]]])
        >>> one, turn = ft.FixedArray(1), {"boresight": ft.Box(1, low=-1, high=1)}
        >>> solution = ft.solve(ft.Problem(model, one, one, variables=turn))
        >>> round(solution.variables["boresight"].rad2deg().item())
        30
    """
    turn, tilt, _ = _points(boresight, 2)[:, None, :, None].unbind(-1)
    x, y, _ = _points(arrival, 3)[:, :, None].unbind(-1)
    ahead = (1 - x**2 - y**2).clamp_min(1e-30).sqrt()
    cosine = (x * turn.sin() + ahead * turn.cos()) * tilt.cos() + y * tilt.sin()
    p = torch.as_tensor(exponent, dtype=cosine.dtype, device=cosine.device).reshape(-1, 1, 1, 1)
    pattern = (4 * p + 2).sqrt() * cosine.clamp_min(1e-30) ** p * (cosine > 0)
    return (pattern * _receive(bs_positions, arrival)) @ _transmit(positions, gain, departure)
