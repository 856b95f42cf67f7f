"""Channels, objectives and constraints as their users would write them, for cases/models and
cases/peers.

Every argument has one leading axis R. Lengths are in wavelengths, users have one antenna, and each
channel is `[R, U, M, 1]`.
"""

import math

import torch


def wave(cycles):
    return torch.exp(-2j * math.pi * cycles)


def far_field(bs_positions, gain, cosine):
    """`[R, U, M]`, for gains and direction cosines `[R, U, L]`."""
    return (gain[:, :, None] * wave(bs_positions[:, None, :, None] * cosine[:, :, None])).sum(-1)


def near_field(bs_positions, gain, source):
    """Spherical waves from `source` `[R, U, L, 2]`; `gain` is what reaches position 0."""
    along = source[:, :, None, :, 0] - bs_positions[:, None, :, None]
    distance = torch.hypot(along, source[:, :, None, :, 1])
    reference = source.norm(dim=-1)[:, :, None]
    return (gain[:, :, None] * reference / distance * wave(distance - reference)).sum(-1, True)


def surface(bs_positions, gain, cosine, link_gain, link_cosine, link_departure, incident, phases):
    """A weak direct channel, and a reflecting surface whose K `phases` are variables.

    `incident` `[R, U, K]` reaches its half-wave line of elements, and the link's paths `[R, L]`
    leave it.
    """
    elements = 0.5 * torch.arange(phases.shape[-1], dtype=phases.dtype)
    leaving = wave(-elements[:, None] * link_departure[:, None])
    reflected = (incident * torch.exp(1j * phases)[:, None]) @ leaving * link_gain[:, None]
    through = far_field(bs_positions, reflected, link_cosine[:, None])
    return (far_field(bs_positions, gain, cosine) + through)[..., None]


def rotatable(bs_positions, gain, azimuth, boresight):
    """Each antenna's `boresight` `[R, M]` is a variable. Angles are radians from broadside.

    The pattern is a parabola in dB: 8 dBi at its peak, 65 degrees wide, with a floor 30 dB down.
    """
    off = azimuth[:, :, None] - boresight[:, None, :, None]
    decibels = 8 - (12 * (off / math.radians(65)) ** 2).clamp(max=30)
    phase = wave(bs_positions[:, None, :, None] * azimuth.sin()[:, :, None])
    return (gain[:, :, None] * 10 ** (decibels / 20) * phase).sum(-1, True)


def sum_rate(channel, beams):
    """An objective. `beams` `[R, M, U + 1]` is a variable: a column for each user, and one to sense
    with.
    """
    heard = (channel[..., 0] @ beams).abs().square()
    wanted = heard.diagonal(dim1=-2, dim2=-1)
    return torch.log2(1 + wanted / (1 + heard.sum(-1) - wanted)).sum(-1)


def lit_target(bs_positions, beams, power):
    """A constraint, met at 0 or more: 30 degrees off broadside gets 60% of what a beam of its own
    could.
    """
    towards = (wave(0.5 * bs_positions)[:, None] @ beams).abs().square().sum((-2, -1))
    return towards / (power[:, 0] * bs_positions.shape[-1]) - 0.6


def pinching(bs_positions, user, guide, index, loss_db):
    """Antenna m slides along a waveguide of its own, which is fed at 0 and lies `guide` `[R, M]`
    across.

    `user` `[R, U, 3]` is along, across and below the guides. Their refractive `index` and their
    `loss_db` over a wavelength are `[R, 1]`.
    """
    along, across = user[..., :1] - bs_positions[:, None], user[..., 1:2] - guide[:, None]
    distance = (along**2 + across**2 + user[..., 2:] ** 2).sqrt()
    inside = 10 ** (-loss_db * bs_positions / 20) * wave(index * bs_positions)
    return (inside[:, None] * wave(distance) / (4 * math.pi * distance))[..., None]


def ceiling(bs_positions, user):
    """Spherical waves from a plane of antennas, with the pattern 6 cos², to `user` `[R, U, 3]`
    below it.
    """
    aside = (user[:, :, None, :2] - bs_positions[:, None]).square().sum(-1)
    distance = (aside + user[..., 2:] ** 2).sqrt()
    return (math.sqrt(6) * user[..., 2:] / distance * wave(distance) / (4 * math.pi * distance))[
        ..., None
    ]


def charging_power(channel, need):
    """An objective to minimise: the watts sent so that a lone user receives `need` `[R, 1]` watts.

    The antennas share the power equally, and their phase shifters bring them into step.
    """
    return need[:, 0] * channel.shape[2] / channel[:, 0, :, 0].abs().sum(-1).square()


def port_channel(bs_positions, table):
    """The rows of `table` `[R, U, M', 1]` at the nearest ports, which are 0.5 apart. It has no
    gradient.
    """
    return table.take_along_dim((2 * bs_positions).round().long()[:, None, :, None], 2)


def dimmest_target(bs_positions, beams, target_cosine):
    """An objective: the least power that `beams` send towards any of `target_cosine` `[R, T]`.

    `beams` `[R, M, U + S]` is a variable: a column for each user, and S to sense with.
    """
    towards = wave(target_cosine[..., None] * bs_positions[:, None]) @ beams
    return towards.abs().square().sum(-1).amin(-1)


def served(channel, beams, sinr):
    """A constraint `[R, U]`, met at 0 or more: each user gets `sinr` `[R, 1]`, over noise of power
    1.
    """
    heard = (channel[..., 0] @ beams).abs().square()
    wanted = heard.diagonal(dim1=-2, dim2=-1)
    return wanted / (1 + heard.sum(-1) - wanted) / sinr - 1
