"""Six-dimensional movable antennas: rigid surfaces that move and turn in three dimensions."""

import math

import torch
from torch import Tensor

from fastorch.errors import check_integer, check_number
from fastorch.models.steering import _transmit, _wave


def six_d(
    positions: Tensor,
    bs_positions: Tensor,
    centre: Tensor,
    turn: Tensor,
    gain: Tensor,
    arrival: Tensor,
    departure: Tensor | None = None,
    elements: Tensor | None = None,
    peak_dbi: Tensor | float = 8.0,
    beamwidth_deg: Tensor | float = 65.0,
    front_to_back_db: Tensor | float = 30.0,
) -> Tensor:
    """K rigid surfaces that move and turn (6D antennas), each with E directional elements.

    The base station is a `FixedArray(K * E)`, which only counts the rows: they run surface by
    surface. At the azimuth φ and the elevation θ from a surface's normal, an element has the gain
    of 3GPP's pattern, in dBi:

    $$A = A_0 − min(12 (φ^2 + θ^2) / β^2, A_m)$$

    Args:
        positions: the users' antennas, which the search supplies.
        bs_positions: the base station's, likewise. Only their number is used.
        centre: each surface's centre, `[R, K, 3]`, with z upwards. It is usually a `Box`.
        turn: each surface's yaw, pitch and roll, `[R, K, 3]`, as for `rotation`. It is usually
            `Phases`.
        gain: each path's gain, `[R, U, L]`.
        arrival: each path's direction as a unit vector, `[R, U, L, 3]`. A surface hears a path best
            when its normal is this vector.
        departure: each path's direction at its user, if users have several antennas or move.
        elements: each element's y and z on a surface that is not turned, `[R, E, 2]`. By default
            they form the squarest full half-wave grid about its centre.
        peak_dbi: A₀, a number or `[R]`.
        beamwidth_deg: β, the width between the half-power directions; likewise.
        front_to_back_db: Aₘ, the most attenuation; likewise.

    Raises:
        ValueError: if the base station does not have K·E antennas.

    Examples:
        >>> model = ft.ChannelModel(ft.models.six_d, 1, gain=[[[1.0]]], arrival=[[[[1.0, 0, 0]]]])
        >>> centre, turn = ft.models.fixed_sectors(2, radius=1, downtilt_deg=0)
        >>> pose = {"centre": ft.Box((2, 3), -2, 2), "turn": ft.Phases((2, 3))}
        >>> problem = ft.Problem(model, ft.FixedArray(1), ft.FixedArray(2), variables=pose)
        >>> heard = ft.channel(problem, variables={"centre": centre, "turn": turn})
        >>> (20 * heard.abs().log10()).round().flatten().tolist()  # in front, and from behind
        [8.0, -22.0]
    """
    offsets = _offsets(bs_positions, centre, elements)
    local = arrival[:, :, None] @ rotation(turn)[:, None]  # [R, U, K, L, 3]
    ahead, sideways, up = local.unbind(-1)
    # Neither angle has a gradient along a surface's own z axis, so such a path is moved off it.
    ahead = ahead + 1e-12 * (ahead.square() + sideways.square() < 1e-26)
    angles = sideways.atan2(ahead).square() + up.atan2(ahead.hypot(sideways)).square()
    peak, width, most = (
        torch.as_tensor(value, dtype=angles.dtype, device=angles.device).reshape(-1, 1, 1, 1)
        for value in (peak_dbi, beamwidth_deg, front_to_back_db)
    )
    decibels = peak - (12 * angles / width.deg2rad().square()).minimum(most)
    at_centres = 10 ** (decibels / 20) * _wave(centre[:, None] @ arrival.mT)
    steering = at_centres[:, :, :, None] * _wave(offsets[:, None, None] @ local[..., 1:].mT)
    return steering.flatten(2, 3) @ _transmit(positions, gain, departure)


def six_d_clearance(
    bs_positions: Tensor,
    centre: Tensor,
    turn: Tensor,
    elements: Tensor | None = None,
    clearance: Tensor | float = 0.5,
) -> Tensor:
    """The usual constraints on the surfaces of `six_d`, for `subject_to`. Each is in wavelengths.

    The result lists, in this order:

    - for each pair, how much further apart their centres are than they must be, so that their
      elements keep the `clearance` however they turn;
    - for each surface, how far each of the others lies behind it, so that none faces another;
    - for each surface, how far the origin lies behind it, so that all face away from the mast.

    Args:
        bs_positions: as for `six_d`.
        centre: as for `six_d`.
        turn: as for `six_d`.
        elements: as for `six_d`. Those among the channel's data reach this function too.
        clearance: in wavelengths, a number or `[R]`.

    Examples:
        >>> centre, turn = ft.models.fixed_sectors(2, radius=1, downtilt_deg=0)
        >>> slack = ft.models.six_d_clearance(torch.zeros(1, 2), centre[None], turn[None])
        >>> slack.round(decimals=6).tolist()
        [[1.5, 2.0, 2.0, 1.0, 1.0]]
    """
    reach = _offsets(bs_positions, centre, elements).norm(dim=-1).amax(-1, keepdim=True)
    least = 2 * reach + torch.as_tensor(clearance, dtype=reach.dtype).to(reach).reshape(-1, 1)
    normal, between = rotation(turn)[..., 0], centre[:, :, None] - centre[:, None]
    others = ~torch.eye(centre.shape[1], dtype=torch.bool, device=centre.device)
    apart = between[:, others.triu()].norm(dim=-1) - least
    behind = (normal[:, :, None] * between).sum(-1)[:, others]
    return torch.cat([apart, behind, (normal * centre).sum(-1)], -1)


def fixed_sectors(
    surfaces: int, radius: float, downtilt_deg: float = 15.0
) -> tuple[Tensor, Tensor]:
    """The `centre` and `turn` `[K, 3]` of equal sectors around a mast: the baselines for `six_d`.

    Give them to those variables as `baseline=`, and the method `fixed` holds the surfaces there.

    Args:
        surfaces: K. The first faces along x.
        radius: each centre's distance from the origin, along its normal. It must be large enough
            for `six_d_clearance`.
        downtilt_deg: how far below the horizon they face.

    Examples:
        >>> centre, turn = ft.models.fixed_sectors(3, radius=2)
        >>> turn.rad2deg().round().tolist()
        [[0.0, 15.0, 0.0], [120.0, 15.0, 0.0], [240.0, 15.0, 0.0]]
    """
    turn = torch.zeros(check_integer("surfaces", surfaces), 3, dtype=torch.float64)
    turn[:, 0] = torch.arange(len(turn)).to(turn) * 2 * math.pi / len(turn)
    turn[:, 1] = math.radians(check_number("downtilt_deg", downtilt_deg, -90, 90))
    return check_number("radius", radius, 0) * rotation(turn)[..., 0], turn


def rotation(turn: Tensor) -> Tensor:
    """The matrices `[..., 3, 3]` whose columns are a surface's normal and its own y and z axes.

    A surface that is not turned faces along x.

    Args:
        turn: `[..., 3]` in radians: a yaw about z, then a pitch about the new y, and then a roll
            about the normal. A positive pitch tilts the surface down.

    Examples:
        >>> ft.models.rotation(torch.tensor([torch.pi / 2, 0, 0]))[:, 0].round().abs().tolist()
        [0.0, 1.0, 0.0]
    """
    (cy, cp, cr), (sy, sp, sr) = turn.cos().unbind(-1), turn.sin().unbind(-1)
    entries = [
        *(cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr),
        *(sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr),
        *(-sp, cp * sr, cp * cr),
    ]
    return torch.stack(entries, -1).unflatten(-1, (3, 3))


def _offsets(bs_positions: Tensor, centre: Tensor, elements: Tensor | None) -> Tensor:
    """The elements' places on a surface, `[R or 1, E, 2]`."""
    rows, surfaces = bs_positions.shape[1], centre.shape[1]
    count = max(rows // surfaces, 1) if elements is None else elements.shape[-2]
    if rows != surfaces * count:
        raise ValueError(
            f"the base station has {rows} antennas, but needs one for each element of the "
            f"{surfaces} surfaces, as in FixedArray({surfaces * count})"
        )
    if elements is not None:
        return elements.to(centre).reshape(-1, count, 2)
    high = max(side for side in range(1, math.isqrt(count) + 1) if count % side == 0)
    sides = [(torch.arange(n).to(centre) - (n - 1) / 2) / 2 for n in (count // high, high)]
    return torch.cartesian_prod(*sides)[None]
